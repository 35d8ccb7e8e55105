"""The Method contract. A method is one file in methods/, or an entry point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field

from bench import params as settings
from bench.data import Outline, Split
from bench.predictor import Predictor
from bench.recipe import Recipe
from bench.search import Rule, Space
from bench.support.arrays import Array, FloatArray, IntArray
from bench.task import FeatureTask

# Settings by dataset. "*" applies to all; "features", "image" or "text" to a kind of data;
# then the dataset's own name. Later ones win. A frozen backbone takes "features", then "frozen".
Presets = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Budget:
    """The group labels that a method may use.

    With val="select" it may ask for worst-group accuracy on validation rows; with "fit" it
    sees their groups.
    """

    train: bool
    val: Literal["none", "select", "fit"]

    def under(self, select: Rule | None) -> Self:
        """Unless a method fits on validation groups, it uses them only if the rule does."""
        if select is None or self.val == "fit":
            return self
        return replace(self, val="select" if select == "worst-group" else "none")


@dataclass(frozen=True)
class Published:
    """What `--protocol published` changes."""

    params: Presets = field(default_factory=dict)
    stage1: Presets = field(default_factory=dict)
    fixed_splits: bool = False  # the GSR authors' splits, the same for every seed
    spaces: Mapping[str, Space] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    predictor: Predictor
    # The validation rows that chose the model; default all. If the predictor was then fitted on
    # them too, `val_predictions` holds the predictions made before that.
    selected_on: Split | None = None
    val_predictions: IntArray | None = None
    best_step: int | None = None  # from 1
    flags: Sequence[str] = ()  # why the run is degenerate; tables mark it
    details: Mapping[str, Any] = field(default_factory=dict)  # a few JSON values
    weights: FloatArray | None = None  # learned, one for each row of `task.train`
    weights_by_step: FloatArray | None = None  # steps × rows
    arrays: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)  # saved as NAME.npz
    # Its own validation criterion, higher is better. Without --select, a search chooses by it.
    search_score: float | None = None


class Phase(NamedTuple):
    """Work that a method's runs share when their `settings` (JSON values) are equal."""

    name: str
    settings: Mapping[str, Any]
    compute: Callable[[Any], Mapping[str, Array]]  # from a NetworkTask


class Method(ABC):
    name: ClassVar[str]
    title: ClassVar[str] = ""  # in tables; default the name
    note: ClassVar[str] = ""  # a footnote to its figures in tables
    budget: ClassVar[Budget]
    Params: ClassVar[type[settings.Params]] = settings.Params
    presets: ClassVar[Presets] = {}
    spaces: ClassVar[Mapping[str, Space]] = {}  # for --search, keyed like presets
    published: ClassVar[Published] = Published()
    version: ClassVar[int] = 1  # raise it when a fix changes results, so old runs stay apart

    def __init__(self, params: Any) -> None:
        self.params = params

    def recipe(self, stage1: Recipe) -> Recipe:
        """The recipe that this method trains with, given the dataset's."""
        return stage1

    def check(self, recipe: Recipe, data: Outline) -> None:  # noqa: B027 (optional)
        """Raise BenchError for a run that cannot work. Called before anything trains."""

    def idle_keys(self) -> Mapping[str, str]:
        """Parameters that the other values leave without effect, each with the reason."""
        return {}

    def idle_rules(self) -> Collection[Rule]:
        """The values of --select that change nothing within a run."""
        return ["mean" if self.budget.val == "none" else "worst-group"]

    def uses_adamw_decay(self, recipe: Recipe) -> bool:
        """Whether `recipe.decay` matters to any network that it trains."""
        return recipe.decays


class LastLayerMethod(Method):
    """Works on the frozen features of the seed's shared backbone."""

    uses_heldout: ClassVar[bool] = True  # False if it never reads `task.train`
    needs_heldout: ClassVar[bool] = True  # False if it reads `task.train` but can do without
    needs_stage1: ClassVar[bool] = False  # if so, a linear stage 1 is trained on feature files
    needs_early: ClassVar[bool] = False  # whether it reads `task.stage1.early_logits`
    together: ClassVar[int] = 1  # how many configurations `fit_together` should get at once

    @abstractmethod
    def fit(self, task: FeatureTask) -> Fit: ...

    @classmethod
    def fit_together(cls, methods: Sequence[Self], task: FeatureTask) -> list[Fit]:
        return [method.fit(task) for method in methods]


class TrainingParams(settings.Params):
    """A whole-network method's own recipe. Unset values follow stage 1."""

    lr: float | None = Field(None, ge=0, description="default stage1.lr")
    weight_decay: float | None = Field(None, ge=0, description="default stage1.weight_decay")
    batch_size: int | None = Field(None, ge=1, description="default stage1.batch_size")
    epochs: int | None = Field(None, ge=1, description="default stage1.epochs")
    optimizer: Literal["sgd", "adamw"] | None = Field(None, description="default stage1.optimizer")
    schedule: Literal["constant", "linear", "cosine"] | None = Field(
        None, description="default stage1.schedule"
    )
    clip: float | None = Field(None, gt=0, description="default stage1.clip")


class NetworkMethod(Method):
    """Trains a whole network. A parameter named like a recipe key overrides that key."""

    Params: ClassVar[type[settings.Params]] = TrainingParams
    # Whether stage1.checkpoint and stage1.fixed replace its training with stage 1's network.
    accepts_checkpoint: ClassVar[bool] = False
    own_sampler: ClassVar[bool] = False  # whether it draws its rows, whatever stage1.sampler says

    def recipe(self, stage1: Recipe) -> Recipe:
        if stage1.fixed:
            return stage1
        own = self.params.model_dump(include=set(Recipe.model_fields), exclude_none=True)
        if not self.accepts_checkpoint:
            own["checkpoint"] = None
        if self.own_sampler:
            own["sampler"] = "shuffle"
        return stage1.updated(**own)

    def first_phase(self, recipe: Recipe) -> Phase | None:
        """What `fit` passes to `task.cached`, given `task.recipe`. It becomes a job of its own."""
        return None

    @abstractmethod
    def fit(self, task: Any) -> Fit:
        """`task` is a `bench.training.task.NetworkTask`, from the layer above this contract."""
