"""The contract of methods and their parts. Each is one file in methods/, or an entry point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field

from bench import params as settings
from bench.data import Outline, Split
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
class Inferred:
    """What a group inference found."""

    groups: IntArray  # an id for each row of `task.train`
    attributes: IntArray | None = None  # of those rows, if a value means the same in every class
    # An id for each row of `task.validation`. These then select, and no true group is needed.
    validation: IntArray | None = None
    flags: Sequence[str] = ()
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Fit:
    predictor: Any  # a Predictor. Another object with `predict` is scored, and not saved.
    # The validation rows that chose the model; default all. If the predictor was then fitted on
    # them too, `val_logits` or `val_predictions` holds what was predicted before that.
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
    val_logits: FloatArray | None = None
    inferred: Inferred | None = None  # the groups that it trained on, for `export groups`


class Phase(NamedTuple):
    """Work that a method's runs share when their `settings` (JSON values) are equal."""

    name: str
    settings: Mapping[str, Any]
    compute: Callable[[Any], Mapping[str, Array]]  # from a NetworkTask


class Part(ABC):
    """What methods and group inferences have in common."""

    name: ClassVar[str]
    title: ClassVar[str] = ""  # in tables; default the name
    note: ClassVar[str] = ""  # a footnote to its figures in tables
    budget: ClassVar[Budget]
    Params: ClassVar[type[settings.Params]] = settings.Params
    presets: ClassVar[Presets] = {}
    spaces: ClassVar[Mapping[str, Space]] = {}  # for --search, keyed like presets
    published: ClassVar[Published] = Published()
    version: ClassVar[int] = 1  # raise it when a fix changes results, so old runs stay apart
    # What it reads beside classes and groups: "attributes", "validation attributes" or "units".
    reads: ClassVar[Collection[str]] = ()
    spreads: ClassVar[bool] = False  # whether it uses the validation rows that lack a group
    # Which of logistic and trees can serve it, and the parameters that they leave without effect.
    learners: ClassVar[Collection[str]] = ()
    sgd_keys: ClassVar[Collection[str]] = ()
    _code_id: ClassVar[str | None] = None  # the harness sets it for a user's file or class

    def __init__(self, params: Any) -> None:
        self.params = params

    def check(self, recipe: Recipe, data: Outline) -> None:  # noqa: B027 (optional)
        """Raise BenchError for a run that cannot work. Called before anything trains."""

    def idle_keys(self) -> Mapping[str, str]:
        """Parameters that the other values leave without effect, each with the reason."""
        return {}

    def uses_adamw_decay(self, recipe: Recipe) -> bool:
        """Whether `recipe.decay` matters to any network that it trains."""
        return recipe.decays


class GroupInference(Part):
    """Finds training groups for a method that needs them, as in `--methods xrm+rwg`."""

    budget = Budget(train=False, val="none")
    finds_validation_groups: ClassVar[bool] = False  # whether it gives `Inferred.validation`

    @abstractmethod
    def first_phase(self, recipe: Recipe) -> Phase:
        """Its work, given stage 1's recipe. It is done once for all methods that it joins."""

    @abstractmethod
    def groups(self, found: Mapping[str, Array], task: Any) -> Inferred:
        """From what the phase computed. `task` is a NetworkTask."""

    def finds_attributes(self, n_classes: int) -> bool:
        """Whether it gives `Inferred.attributes`."""
        return False

    def infer(self, task: Any) -> Inferred:
        return self.groups(task.cached(*self.first_phase(task.recipe)), task)


class Method(Part):
    adds_hidden_layer: ClassVar[bool] = False  # to a linear model
    cautions: ClassVar[Mapping[str, str]] = {}  # by the name of a metric that misleads about it

    def recipe(self, stage1: Recipe) -> Recipe:
        """The recipe that this method trains with, given the dataset's."""
        return stage1

    @classmethod
    def recipe_keys(cls) -> dict[str, str]:
        """The `stage1.*` keys that its parameters replace, each with the parameter's name."""
        return {}

    def idle_rules(self) -> Collection[Rule]:
        """The values of --select that change nothing within a run."""
        return ["mean" if self.budget.val == "none" else "worst-group"]


class LastLayerMethod(Method):
    """Works on the frozen features of the seed's shared backbone."""

    learners: ClassVar[Collection[str]] = ("logistic",)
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

    lr: float | None = Field(None, ge=0, description="The learning rate. The default is stage1.lr.")
    weight_decay: float | None = Field(
        None, ge=0, description="The weight decay. The default is stage1.weight_decay."
    )
    batch_size: int | None = Field(
        None, ge=1, description="The batch size. The default is stage1.batch_size."
    )
    epochs: int | None = Field(
        None, ge=1, description="The number of epochs. The default is stage1.epochs."
    )
    optimizer: Literal["sgd", "adamw"] | None = Field(
        None, description="The optimiser, sgd or adamw. The default is stage1.optimizer."
    )
    schedule: Literal["constant", "linear", "cosine"] | None = Field(
        None, description="The learning-rate schedule. The default is stage1.schedule."
    )
    clip: float | None = Field(
        None, gt=0, description="The largest norm of a gradient. The default is stage1.clip."
    )


class NetworkMethod(Method):
    """Trains a whole network."""

    Params: ClassVar[type[settings.Params]] = TrainingParams
    # Whether stage1.checkpoint and stage1.fixed replace its training with stage 1's network.
    accepts_checkpoint: ClassVar[bool] = False
    own_sampler: ClassVar[bool] = False  # whether it draws its rows, whatever stage1.sampler says

    @classmethod
    def recipe_keys(cls) -> dict[str, str]:
        keys = TrainingParams.model_fields if issubclass(cls.Params, TrainingParams) else ()
        return {key: key for key in keys}

    def recipe(self, stage1: Recipe) -> Recipe:
        if stage1.fixed:
            return stage1
        own = self.params.model_dump(include=set(self.recipe_keys()), exclude_none=True)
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


def merged(*tables: Presets) -> Presets:
    """One table of presets or spaces from several; within a dataset, later values win."""
    combined: dict[str, dict[str, Any]] = {}
    for table in tables:
        for dataset, values in table.items():
            combined.setdefault(dataset, {}).update(values)
    return combined
