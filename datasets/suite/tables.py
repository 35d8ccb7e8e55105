"""The suite's tables."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from bench.support.remote import Download, github_file

from ._task import Task, capped, read_csv, where

if TYPE_CHECKING:
    from pandas import DataFrame

_SURVEY = "tailequy/fairness_dataset", "abb5a18b822ba56a221c5311082e192e85000b95"
_CLEANED = "As cleaned by Le Quy et al. (2022), whose repository states no licence of its own."


def _of_survey(folder: str, file: str, sha256: str, credit: str) -> Download:
    source = github_file(*_SURVEY, f"experiments/data/{file}", sha256)
    return Download(folder, (source,), f"{credit} {_CLEANED}")


class Bank(Task):
    """Whether a bank's client subscribes to a deposit, by marital status."""

    name = "bank-marital"
    title = "Bank"
    download = _of_survey(
        name,
        "bank-full.csv",
        "03e78e93396e664a079dff3e1df1b40b6359b1f9945adfb9a09ceabd0fb79193",
        "Bank Marketing, by Moro et al. (UCI). CC BY 4.0.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "bank-full.csv")
        rows["a"] = where(rows.pop("marital") == "married", "married", "unmarried")
        return capped(rows.drop(columns="duration"))  # a call's length is known only after it


class Compas(Task):
    """Whether a defendant is arrested again within two years, by race."""

    name = "compas-race"
    title = "COMPAS"
    download = _of_survey(
        name,
        "compas-scores-two-years_clean.csv",
        "5683fadcfeb018521a9751688acdd454dc0664bcbceaa999c3d057546313cf92",
        "COMPAS, from public records, by Angwin et al. (ProPublica). No licence is stated.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "compas-scores-two-years_clean.csv", y="two_year_recid", a="race")
        # The other columns are names, COMPAS's own scores, or what happened later.
        known = ["sex", "age", "priors_count", "c_charge_degree", *rows.filter(like="juv_")]
        return capped(rows[rows.a.isin(["African-American", "Caucasian"])][[*known, "y", "a"]])


class Credit(Task):
    """Whether a credit card's holder defaults next month, by sex."""

    name = "credit-sex"
    title = "Credit"
    download = _of_survey(
        name,
        "credit-card-clients.csv",
        "7cfc3bb35b6986be40cccb5d490806f082b46f93afafdce27fd7f409eb5abb02",
        "Default of Credit Card Clients, by Yeh and Lien (UCI). CC BY 4.0.",
    )
    columns: ClassVar = {"categorical": "EDUCATION,MARRIAGE"}

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "credit-card-clients.csv", y="default payment", a="SEX")
        return capped(rows.assign(a=where(rows.a == "1", "male", "female")))


class Dutch(Task):
    """Whether an occupation is a high-level one, by sex."""

    name = "dutch-sex"
    title = "Dutch"
    download = _of_survey(
        name,
        "dutch.csv",
        "c0e1df7e2ca07fa84aa99b5565c7b782a381e2fab377648a6d920174d04ce090",
        "The Dutch census of 2001, by Statistics Netherlands. No licence is stated.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "dutch.csv", y="occupation", a="sex")
        codes = {name: "code " + rows[name] for name in rows.columns.drop(["y", "a"])}
        return capped(rows.assign(**codes))


class Law(Task):
    """Whether a law student passes the bar exam, by race."""

    name = "law-race"
    title = "Law"
    download = _of_survey(
        name,
        "law_school_clean.csv",
        "23c1b173f3480beb7afc4957b107a9917dfc4a8dc9d87ea6034ec35222152452",
        "The National Longitudinal Bar Passage Study, by Wightman (LSAC). No licence is stated.",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "law_school_clean.csv", y="pass_bar", a="race")
        return capped(rows.assign(y=where(rows.y == "1.0", "pass", "fail")))


class Oulad(Task):
    """Whether a student passes a module, by declared disability."""

    name = "oulad-disability"
    title = "OULAD"
    download = _of_survey(
        name,
        "oulad_clean.csv",
        "79da53cda30ae6fbe069c6bfd8d6d36f3235ca13e06954ba4fc78f1124d6eeac",
        "The Open University Learning Analytics Dataset, by Kuzilek et al. CC BY 4.0.",
    )
    columns: ClassVar = {"unit": "unit"}

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        file = folder / "oulad_clean.csv"
        return capped(read_csv(file, y="final_result", a="disability", unit="id_student"))


class Support(Task):
    """Whether a seriously ill patient dies within 180 days, by race."""

    name = "support-race"
    title = "SUPPORT"
    download = Download(
        name,
        (
            github_file(
                "autonlab/auton-survival",
                "5dde465f7223601717abddc1d075e837707c403b",
                "auton_survival/datasets/support2.csv",
                "4f7dfcfb0d702401adfd0fa47702ed18fdd4dfe37acd0bcf1055acb7df007a1b",
            ),
        ),
        "SUPPORT2, by Knaus et al., courtesy of Vanderbilt University's Department of "
        "Biostatistics, which asks to be acknowledged. The copy is auton-survival's (MIT).",
    )

    @classmethod
    def rows(cls, folder: Path) -> "DataFrame":
        rows = read_csv(folder / "support2.csv", a="race")
        rows["y"] = where(
            (rows.death == "1") & (rows["d.time"].astype(int) <= 180), "dies", "lives"
        )
        # The other columns are outcomes or prognoses.
        known = [
            *("age", "sex", "dzgroup", "num.co", "edu", "income", "scoma", "hday", "diabetes"),
            *("dementia", "ca", "meanbp", "wblc", "hrt", "resp", "temp", "pafi", "alb", "bili"),
            *("crea", "sod", "ph"),
        ]
        return capped(rows[rows.a.isin(["white", "black"])][[*known, "y", "a"]])
