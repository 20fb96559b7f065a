"""A recipe: everything that decides which weights a training run ends with."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

from codevio_jax.depth.config import MAX_POINTS, NetworkConfig
from codevio_jax.errors import InputError


def _require(settings: Any, section: str, **ranges: tuple[float, float]) -> None:
    for name, (low, high) in ranges.items():
        value = getattr(settings, name)
        if not low <= value <= high:
            wanted = f"at least {low}" if high == float("inf") else f"from {low} to {high}"
            raise InputError(f"{section}.{name} is {value}. It must be {wanted}.")


_POSITIVE = (1, float("inf"))
_NOT_NEGATIVE = (0, float("inf"))


@dataclass(frozen=True)
class Data:
    """How frames are read."""

    depth_scale: float = 1000.0
    """Units of an integer depth image in one metre: 1000 for millimetres, 5000 for TUM RGB-D."""
    nyu_crop: bool = False
    """Cut off the white border that NYUv2's frames have."""
    held_out_share: float = 0.08
    """Share of the scenes kept out of training, to validate and to calibrate sigma."""
    runs: bool = False
    """The data are folders that `codevio run` wrote, whose depth is learnt where the images fixed it."""

    def __post_init__(self) -> None:
        _require(self, "data", depth_scale=(1e-6, 1e9), held_out_share=(0.001, 0.5))


@dataclass(frozen=True)
class Sampling:
    """How a frame becomes an example."""

    style: Literal["odometry", "paper"] = "odometry"
    """`odometry`: points and images as a filter meets them. `paper`: FAST corners with noise of a fixed size."""
    min_points: int = 0
    max_points: int = 300
    """These two bound the number of FAST corners that the network is given."""
    noise_m: float = 0.1
    """Standard deviation of the `paper` style's noise on each depth."""
    made_up_share: float = 0.0
    """Share of the examples that are rendered rooms and halls through a wide lens, and not frames of the data."""
    views: int = 4
    """For `large`: how many fixed views of each frame the pretrained encoder sees. Their features are kept on disk."""
    feature_dropout: float = 0.25
    """For `large`: share of the encoder's channels that are hidden from each example."""

    def __post_init__(self) -> None:
        _require(self, "sampling", max_points=(1, MAX_POINTS), min_points=(0, self.max_points), noise_m=_NOT_NEGATIVE)
        _require(self, "sampling", made_up_share=(0, 1), views=_POSITIVE, feature_dropout=(0, 0.9))


@dataclass(frozen=True)
class Loss:
    """The weight of each term. The defaults are the paper's loss."""

    reconstruction: float = 1.0
    """Laplace loss of the map decoded from the encoder's code."""
    zero_code: float = 0.0
    """Laplace loss at the zero code."""
    zero_code_rmse: float = 0.0
    """log(1 + 10 RMSE / mean depth) at the zero code."""
    updated: float = 0.0
    """Laplace loss after a Kalman update of the code with further points."""
    updated_rmse: float = 0.0
    """As `zero_code_rmse`, after that update."""
    kl: float = 0.003
    """Final weight of the KL divergence. The Laplace loss is a mean over pixels, of which few are independent."""
    kl_start_epoch: float = 3.0
    kl_ramp_epochs: float = 10.0
    """That weight is zero until the first, and then rises linearly over the second."""
    zero_code_relative: float = 0.0
    """Mean relative error at the zero code."""

    def __post_init__(self) -> None:
        _require(self, "loss", **{term.name: _NOT_NEGATIVE for term in fields(self)})


@dataclass(frozen=True)
class Optimizer:
    """Muon on the weight matrices and Adam on the rest, with a warm-up and a linear decay to zero."""

    steps: int = 1000
    batch_size: int = 8
    """Examples in a step, over all devices and hosts."""
    learning_rate: float = 0.004
    warmup_steps: int = 50
    decay_steps: int = 1000
    """The learning rate falls to zero over this many last steps."""
    weight_decay: float = 0.05
    average_steps: int = 200
    """The result is a moving average of the weights over about this many steps."""
    bfloat16: bool = False
    """Round the operands of the 1 x 1 convolutions while training. Faster if the processor has bfloat16."""
    start_share: float = 0.0
    """Share of the first weights in the result. Fine-tuned on few frames, a network then forgets less."""

    def __post_init__(self) -> None:
        _require(
            self, "optimizer", steps=_POSITIVE, decay_steps=_POSITIVE, batch_size=_POSITIVE, average_steps=_POSITIVE
        )
        _require(self, "optimizer", learning_rate=_NOT_NEGATIVE, warmup_steps=_NOT_NEGATIVE, weight_decay=_NOT_NEGATIVE)
        _require(self, "optimizer", start_share=(0, 1))


@dataclass(frozen=True)
class Reporting:
    """How often training looks at itself. None of it changes the trained weights."""

    log_every: int = 50
    validate_every: int = 500
    checkpoint_every: int = 250

    def __post_init__(self) -> None:
        _require(self, "reporting", **{period.name: _POSITIVE for period in fields(self)})


@dataclass(frozen=True)
class Recipe:
    """One TOML file, with a table for each field."""

    seed: int = 0
    """Of the first weights and of every example."""
    start_from: tuple[str, ...] = ()
    """Shipped networks or weights files. Each layer starts from the last of them that has it, else at random.

    `--init-weights` wins over them.
    """
    network: NetworkConfig = field(default_factory=NetworkConfig)
    data: Data = field(default_factory=Data)
    sampling: Sampling = field(default_factory=Sampling)
    loss: Loss = field(default_factory=Loss)
    optimizer: Optimizer = field(default_factory=Optimizer)
    reporting: Reporting = field(default_factory=Reporting)

    def __post_init__(self) -> None:
        _require(self, "recipe", seed=_NOT_NEGATIVE)

    @property
    def free_sizes(self) -> bool:
        """Whether examples may be rescaled. A network without points learns depth from how large things look."""
        return self.sampling.style == "odometry" and self.network.sparse
