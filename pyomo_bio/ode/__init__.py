"""A batch integrated in time, with its sensitivities."""
