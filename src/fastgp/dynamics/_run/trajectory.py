"""The result of a simulation."""

from dataclasses import dataclass

from fastgp._util.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What ``simulate`` returns. Row t of each array is time t.

    There is no axis of outputs if the model was fitted on a 1-D y. A batch puts one more axis in
    front of all those below.

    Attributes
    ----------
    mean : ndarray of shape (T, outputs)
    std : ndarray of shape (T, outputs), or None for the method "mean"
    samples : ndarray of shape (n_samples, T, outputs), or None but for the method "sample"
    states : ndarray of shape (T, states), or (n_samples, T, states) for the method "sample"
        The states of a GPSSM, or the outputs of a GPNOE, before any measurement noise. Where
        they equal `mean` or `samples`, they share that array's memory.
    """

    mean: Array
    std: Array | None
    samples: Array | None
    states: Array

    def __repr__(self) -> str:
        shapes = [
            f"{name} {array.shape}" for name, array in vars(self).items() if array is not None
        ]
        return f"<Trajectory: {', '.join(shapes)}>"
