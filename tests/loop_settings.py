"""Settings under which small arrays take the paths that are meant for large ones."""

from combdiff.native import blocking, halos, nests, ordering, selection, tilings


def use_loops_everywhere(monkeypatch, short_axis=4, vector_bytes=32):
    for module in (blocking, ordering):
        monkeypatch.setattr(module, "vector_bytes", lambda: vector_bytes)
    monkeypatch.setattr(selection, "LEAST_ELEMENTS", 0)
    monkeypatch.setattr(nests, "SHORT_AXIS", short_axis)
    monkeypatch.setattr(tilings, "CHUNK_COST", 0)
    monkeypatch.setattr(tilings, "TILE_BYTES", 2048)
    monkeypatch.setattr(halos, "ROWS_PER_HALO", 2)
    monkeypatch.setattr(blocking, "_STRIP", 4)
    monkeypatch.setattr(ordering, "_SLIGHT_COST", 200)


def use_no_loops(monkeypatch):
    monkeypatch.setattr(selection, "LEAST_ELEMENTS", float("inf"))
