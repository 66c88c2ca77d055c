"""From a kernel's Python source to running machine code.

Importing numba takes longer than a small design does, so only a separate process imports it. There
`translate` has numba turn a module's kernels into LLVM's intermediate code, `entry` adds functions
for Python to call, and `build` optimises the whole into one object file. `cache` keeps that file.
A run needs only `loader`, which links it in with llvmlite.

Installing the package builds every file for the processor at hand. Any that is missing is built on
first use. If that fails, the kernel runs through numba in the ordinary way, and is not kept.
"""
