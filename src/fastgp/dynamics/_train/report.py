"""What simulation training tells of itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Training:
    """How a model did on the validation rows.

    Errors are free-run RMSEs, as shares of each output's standard deviation. They are averaged over
    the validation blocks by their square roots, and over the outputs by their squares.

    Attributes
    ----------
    start_error : float
        Of the start: the linear model, or the nominal one.
    validation_error : float
        Of the iterate that was kept, which had not been trained on these rows.
    final_error : float
        Of the model, after it was trained on these rows too.
    horizon : int
        The steps of each validation run. It is below the length of the validation rows if no
        iterate could predict that far, as for a chaotic plant.
    iterations : int
        The Gauss-Newton steps, over all starts.
    """

    start_error: float
    validation_error: float
    final_error: float
    horizon: int
    iterations: int
