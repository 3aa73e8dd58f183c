"""Time stepping on vectors and numbers: formulas, transforms, ξ, stabilisation and step control."""
