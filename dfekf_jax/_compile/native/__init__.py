"""A compiler from a jaxpr to one function of machine code. docs/compiler.md describes its stages."""
