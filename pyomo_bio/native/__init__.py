"""Machine code: loops written in Python and compiled by LLVM, and the cache that keeps them."""
