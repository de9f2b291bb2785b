"""Every tuned constant of training and of `identify`, with its reason.

They were set on made-up plants and on splits of training records. docs/architecture.md gives what
the rules that they belong to are worth. Constants that stand beside their code are tolerances,
sizes of buffers, or thresholds of the report's wording, and choose no model.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # Segments. On longer ones a model can fit by being very sensitive; shorter ones hide its drift.
    memories: float = 3  # correlation times of the outputs in a segment, and in a validation block
    shortest_segment: int = 128  # rows; both are doubled for hidden states
    longest_segment: int = 512
    linear_segment: int = 1024  # the linear start decides the behaviour far from the data
    short_segments: tuple[int, ...] = (16, 64)  # lead a one-step fit over to free runs
    lead_in: int = 24  # the fewest rows from which a segment's hidden state is estimated

    # Rounds. The counts of rows and steps bound the time; more gain little until `grow`.
    first_rows: int = 3000  # sampled for a round; `grow` doubles them
    sampled_share: int = 16  # or one row in so many, up to twice that
    most_rows: int = 16_000
    linear_rows: int = 8000  # for the linear start, whose rounds are cheap
    steps: int = 12  # of Gauss-Newton in a round, after which the prior is out of date
    linear_steps: int = 15
    stall: float = 1e-3  # a step that gains less of the loss has stalled
    evaluations: int = 8  # of the evidence in a round; its linearisation holds only nearby
    noise_evaluations: int = 20  # of the filter's likelihood, which is cheaper
    worthwhile: float = 0.95  # a round or an order must cut the error to this share
    worthwhile_innovation: float = 0.985  # likewise for a filter, whose error is mostly noise
    most_rounds: int = 6  # of `grow`
    lagging: float = 3.0  # a start whose error is so many times the best one's is given up
    complete: float = 0.95  # with a smaller share of y measured, a filter needs `bridge_gaps`
    process_share: float = 1e-3  # of the linear start's process noise, with which that begins

    # The prior
    hyperprior: float = 3.0  # the deviation of a hyperparameter's logarithm; it is the step too
    feedback_share: float = 1e-3  # keeps the linear feedback near the mean's, and draws stable
    fewest_centers: int = 28  # beyond those of the linear part
    rows_a_center: int = 60
    most_weights: int = 900  # a step costs their square for each row
    transfer_weight: float = 100.0  # of the function against the prior, when centres change

    # The start
    bridged: int = 3  # missing rows that a straight line may stand for in a first guess
    longest_arx: int = 100  # lags; the prior shrinks those that are not needed
    widest_arx: int = 400  # columns, whose cube the evidence costs
    hidden_reach: float = 0.05  # the prior size of a change to its standardised state matrix
    unstable_gain: float = 10.0  # an unstable start must fit this much better than a stable one

    # One-step training
    exact_rows: int = 1500  # beyond these, inducing points make a run several times faster
    tuning_rows: int = 1000  # More say little more of the hyperparameters.
    inducing: int = 512
    screened_rows: int = 500  # enough to tell whether one-step training has a chance

    # Validation and bands
    blocks: int = 4  # Spread over a record, they see more of the plant's range than one does.
    run_in: int = 512  # the most rows that a validation run starts before its block
    longest_run: int = 8192  # rows of a run through a whole record
    starts: int = 3  # of such runs, since a single one may begin at a lucky offset
    unpredictable: float = 0.8  # an RMSE over the deviation that shows no skill
    anchor: float = 0.03  # the first weight of `laplace`'s anchor, which is raised until draws fit
    inflation: float = 0.7  # widens the bands where few independent errors have measured them

    # identify: dead times and feedback
    window: int = 12  # lags of an input that are tested together
    longest_delay: int = 300  # rows
    decisive: float = 5.0  # a gain in log evidence that is no accident: odds of 150 to 1
    feedback: float = 0.05  # the share of an input's variance from which a loop counts as closed
    disturbed: float = 0.5  # A loop misleads a free-run fit only if this much is unexplained.

    # identify: the tournament
    validation: float = 0.25  # of the rows, in each fold
    validated_rows: int = 2000  # A record gets this many over its length as folds, from 1 to 4.
    hidden_states: tuple[tuple[int, ...], ...] = ((0, 1), (3, 5), (8,), (12,), (17,))  # linear
    costly_hidden: int = 12  # Beyond these, only a regression that is far ahead asks for more.
    most_hidden: int = 7  # states of a GP, whose training costs their cube
    lags: tuple[int, ...] = (8, 4, 2, 1)  # of the first GPNOEs; the slowest to train starts first
    most_columns: int = 24  # of a GPNOE; a stationary kernel learns little in more
    rows_a_column: int = 12  # the fewest for a GPNOE
    rows_a_slope: int = 6  # the fewest numbers for each free coefficient of a state-space model
    clean: float = 0.05  # a one-step error, over the deviation, that noise hardly biases
    margin: float = 0.02  # by which a model must beat a simpler kind
    clear_lead: float = 1.15  # a ratio of errors that needs no test
    far_behind: float = 1.3  # a ratio of errors that validation's own noise does not explain
    lacking: float = 1.5  # a ratio of first errors that shows too low an order
    hopeful: float = 2.0  # a ratio that more training often makes up, if the plant is nonlinear
    cheap: int = 4  # states times outputs of a GPSSM that is trained in full on the off chance
    climbs: int = 2  # to a higher order, each of which costs more than all before
    summit: int = 6  # states, beyond which only a long record repays a climb

    # identify: the consensus
    close: float = 1.6  # the most error, over the least, of a candidate that has a say
    deviations: float = 2.0  # of a validation error, within which that ratio must also lie
    straying: float = 1.5  # by how much a lesson may widen its distance on a slow input
    panel: int = 8  # candidates at the most
    panel_rows: int = 16_000  # for all their folds together; a long record leaves less to chance


TUNED = Constants()
