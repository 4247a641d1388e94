"""The term representation. It imports no other part of the compiler."""
