"""Compiles one member's jaxpr with LLVM, to run many members in one call.

It works after all derivatives have been taken, and changes results by rounding only. A program
that it does not fully understand raises `UnsupportedError`, and then takes plain JAX.

| Modules | Job |
|---|---|
| `blocks`, `expansions` | Read the jaxpr |
| `operations`, `indexing`, `control` | The rules for arrays, which `emitter` applies |
| `arrays`, `memory` | How arrays are held |
| `scalars`, `elementary`, `ir` | The rules for single numbers, and LLVM's language |
| `members`, `cpu`, `cuda` | The function around a member's code |
| `native`, `handler`, `signals` | Machine code, XLA's way into it, and the host's |
"""

from .cpu import CpuKernel, lanes_for
from .cuda import GpuKernel
from .ir import UnsupportedError
from .members import Member
