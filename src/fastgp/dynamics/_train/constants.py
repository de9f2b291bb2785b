"""Every tuned constant of training and of `identify`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # Segments
    memories: float = 3
    shortest_segment: int = 128
    longest_segment: int = 512
    linear_segment: int = 1024
    lead_in: int = 24

    # Rounds
    first_rows: int = 3000
    linear_rows: int = 8000
    most_rows: int = 16_000
    steps: int = 12
    linear_steps: int = 15
    stall: float = 1e-3
    evaluations: int = 8
    noise_evaluations: int = 20
    worthwhile: float = 0.95
    worthwhile_innovation: float = 0.985
    complete: float = 0.95
    most_rounds: int = 6
    lagging: float = 3.0

    # Prior
    hyperprior: float = 3.0
    feedback_share: float = 1e-3
    fewest_centers: int = 28
    rows_a_center: int = 60
    most_weights: int = 900
    transfer_weight: float = 100.0

    # Start
    bridged: int = 3
    longest_arx: int = 100
    widest_arx: int = 400
    unstable_gain: float = 10.0

    # One-step training
    exact_rows: int = 1500
    tuning_rows: int = 1000
    inducing: int = 512
    screened_rows: int = 500

    # Validation and bands
    blocks: int = 4
    run_in: int = 512
    unpredictable: float = 0.8
    anchor: float = 0.03
    inflation: float = 0.7

    # identify
    window: int = 12
    longest_delay: int = 300
    decisive: float = 5.0
    feedback: float = 0.05
    far_behind: float = 1.3
    block_memories: float = 3
    short_segments: tuple[int, ...] = (16, 64)
    hopeful: float = 2.0
    climbs: int = 2
    margin: float = 0.02
    disturbed: float = 0.5
    clean: float = 0.05
    most_hidden: int = 7
    most_columns: int = 24
    validated_rows: int = 2000


TUNED = Constants()
