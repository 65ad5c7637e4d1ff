"""The springback application on the finite-element solver CalculiX; see docs/springback.md."""
