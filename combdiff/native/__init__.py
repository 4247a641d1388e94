"""Loop nests over arrays of known shapes, compiled by LLVM into vector code that runs on all cores."""
