"""The types that all else works on, `Data`, `Noise`, `Misfit` and `PoleModel`, and the linear fits on them."""
