"""A compiler from a jaxpr to one function of machine code. docs/compiler.md has its stages."""
