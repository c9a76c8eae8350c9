"""Run PTX, NVIDIA's assembly language, on the CPU.

`module` reads the text, `translator` and `instructions` turn one kernel of it into C++, and `kernel` compiles and runs
that under `scheduler.cpp`.
"""
