"""The paper's six studies: ``python -m examples.paper.simulation1 [--quick]``, and so on."""
