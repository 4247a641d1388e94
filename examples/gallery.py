"""Typesets the gradients of gallery.cd. `python examples/gallery.py > docs/gallery.md` makes the manual's page."""

import re
from pathlib import Path

import combdiff as cd

source = Path(__file__).with_name("gallery.cd")
program = cd.load(source)

print(f"""# Gallery

Each formula is `f.grad(x).latex()` for the first parameter `x`, with no editing. [gallery.py](../examples/gallery.py)
makes this page, and [Formulas](formulas.md) says how they are found. The functionals share these declarations:

```text
{source.read_text("utf-8").partition(chr(10))[2].partition("#")[0].strip()}
```""")
for title, text, name in re.findall(r"# (.*)\n(def (\w+).*\n(?: .*\n)*)", source.read_text("utf-8")):
    function = program[name]
    gradient = function.grad(function.parameters[0])
    assert gradient.equals(cd.loads(str(gradient))[gradient.name])
    print(f"\n## {title}\n\n```text\n{text}```\n\n$$\n{gradient.latex()}\n$$")
