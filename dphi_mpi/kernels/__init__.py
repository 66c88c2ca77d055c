"""One node's maths, compiled: arrays in, arrays out."""
