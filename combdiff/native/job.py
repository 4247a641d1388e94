"""The words that describe one call of a kernel, and the native function that deals out its tasks."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from combdiff.native.assembly import FunctionText, Register, literal

# Word 0 is the next task to take, and `_DONE` the number that are done, each in its own line of the cache.
# From `ARRAYS` come the addresses, and then for each moving array its stride and the mask for the turn.
_DONE, WORKSPACE, TURNS, ALARM, ARRAYS = 8, 16, 17, 18, 19

STAGE = (
    "define internal void @tiles{number}(ptr %job, i64 %chunk, i64 %thread, i64 %turn) noinline nounwind "
    '"prefer-vector-width"="512" "min-legal-vector-width"="512" {body}'
)

# Threads take tasks in order, and wait before one until all those of the earlier stages and turns are done.
_SHARED = """
declare i32 @sched_yield()
define internal void @await(ptr %done, i64 %count) noinline {{
  br label %test
test:
  %seen = load atomic i64, ptr %done acquire, align 8
  %is_ready = icmp sge i64 %seen, %count
  br i1 %is_ready, label %ready, label %wait
wait:
  call i32 @sched_yield()
  br label %test
ready:
  ret void
}}
define void @run(ptr %job, i64 %thread) {{
  %done = getelementptr i64, ptr %job, i64 {done}
  %turns_at = getelementptr i64, ptr %job, i64 {turns}
  %turns = load i64, ptr %turns_at
  %all = mul i64 %turns, {tasks}
  br label %take
finished:
  atomicrmw add ptr %done, i64 1 release
  br label %take
take:
  %ticket = atomicrmw add ptr %job, i64 1 monotonic
  %turn = udiv i64 %ticket, {tasks}
  %task = urem i64 %ticket, {tasks}
  %is_left = icmp slt i64 %ticket, %all
  br i1 %is_left, label %stage0, label %stage{count}
{stages}
stage{count}:
  %is_caller = icmp eq i64 %thread, 0
  %needed = select i1 %is_caller, i64 %all, i64 0
  call void @await(ptr %done, i64 %needed)
  ret void
}}
"""
_DISPATCH = """
stage{number}:
  %is{number} = icmp slt i64 %task, {stop}
  br i1 %is{number}, label %work{number}, label %stage{following}
work{number}:
  %chunk{number} = sub i64 %task, {start}
  %earlier{number} = sub i64 %ticket, %chunk{number}
  call void @await(ptr %done, i64 %earlier{number})
  call void @tiles{number}(ptr %job, i64 %chunk{number}, i64 %thread, i64 %turn)
  br label %finished
"""


def word(write: FunctionText, number: int, kind: str = "i64") -> Register:
    return write.load(write.address(Register("%job", "ptr"), "i64", literal(number)), kind)


def driver(chunks: Sequence[int]) -> str:
    """The function `run`, for stages with these numbers of chunks."""
    if max(chunks) == 1:
        write = FunctionText({}, set())
        with write.loop(literal(0), word(write, TURNS)) as turn:
            for number in range(len(chunks)):
                write.line(f"call void @tiles{number}(ptr %job, i64 0, i64 0, {turn})")
        write.line("ret void")
        return f"define void @run(ptr %job, i64 %thread) {write.text()}"
    stages = [
        _DISPATCH.format(number=number, following=number + 1, start=start, stop=stop)
        for number, (start, stop) in enumerate(pairwise(accumulate(chunks, initial=0)))
    ]
    return _SHARED.format(
        done=_DONE, turns=TURNS, stages="".join(stages), count=len(chunks), tasks=sum(chunks)
    )
