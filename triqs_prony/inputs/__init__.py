"""From the user's Green's functions, on any mesh and from any library, to `Data`."""
