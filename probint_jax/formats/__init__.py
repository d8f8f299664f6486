"""Models and fitting problems from SBML and PEtab files. No text from a file is ever run."""
