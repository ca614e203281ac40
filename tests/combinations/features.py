"""The features that must work together. A new model, setting or refusal is one line here.

A `Choice` has the settings that select it. `linked_files.py` makes a file in which all of them are true, and has a
column for each of the settings below.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Choice:
    settings: dict = field(default_factory=dict)
    file: dict = field(default_factory=dict)
    """The arguments of `linked_file` that it changes."""


def choice(file=None, **settings):
    return Choice(settings, file or {})


def model(response, family, **file):
    """`response` is written in the columns of `linked_files.responses`."""
    return choice({"response": response, **file}, family=family)


CLUSTERED = {"survey_weights": "w", "strata": "stratum", "cluster": "psu"}
FEATURES = {
    "model": {
        "gaussian": model("y", "gaussian", chosen="y > 0"),
        "poisson": model("count", "poisson", chosen="count > 0"),
        "binomial": model("died", "binomial"),
        "gamma": model("cost", "gamma"),
        "negative_binomial": model("visits", "negative_binomial"),
        "multinomial": model("kind", "multinomial"),
        "cox": model("Surv(time, event)", "cox", chosen="time > 0.05"),
        "weibull": model("Surv(time, event)", "weibull"),
    },
    "rate": {
        "number": choice(mismatch_rate="the true rate"),
        "by group": choice({"by_group": True}, mismatch_rate="rate"),
        "ties": choice({"ties": True}, mismatch_rate="ties"),
        "probability": choice(link_probability="probability"),
        "audit": choice(audit="checked"),
        "agree_on": choice(agree_on="month=month_linked"),
        "pairs": choice(pairs="the pairs"),
        "placebo": choice(placebo="the placebo links", placebo_runs=3),
        "events": choice({"events": True}, missed_rate=0.2, false_link_rate=0.1),
    },
    "blocks": {
        "none": choice(),
        "of two": choice({"block_size": 2}, block_by="block"),
        "of twelve": choice({"block_size": 12}, block_by="block"),
        "with strays": choice({"block_size": 6, "stray_share": 0.4}, block_by="block", stray_share=0.4),
        "split": choice({"block_size": 600}, block_by="block", shard_rows=500),
        "neighbours": choice({"block_size": 12}, linked_on=["area", "born"]),
    },
    "linked": {
        "response": choice(),
        "with a covariate": choice({"linked": ["response", "u"]}),
        "a covariate alone": choice({"linked": ["u"]}),
        "histories": choice({"histories": True}, link_id="person"),
        "two files": choice({"second_file": True}),
    },
    "design": {
        "none": choice(),
        "weights": choice(survey_weights="w"),
        "clusters": choice(**CLUSTERED),
        "fpc": choice(**CLUSTERED, fpc=0.05),
        "replicates": choice(survey_weights="w", replicate_weights="rep*", replicate_method="bootstrap"),
    },
    "missed": {
        "none": choice(),
        "blank": choice({"missed": "blank"}),
        "reweighted": choice({"missed": "blank"}, reweight_by="z"),
        "register": choice({"missed": "absent"}, register="the register"),
        "register, reweighted": choice({"missed": "absent"}, register="the register", reweight_by="z"),
    },
    "subpopulation": {
        "none": choice(),
        "base": choice(subpopulation="age >= 30"),
        "blanks outside": choice({"blanks_outside": True}, subpopulation="age >= 30"),
        "linked": choice({"linked_choice": True}, subpopulation="the linked choice"),
    },
}

NOT_OF_EVENTS = ["gaussian", "gamma", "negative_binomial", "multinomial"]
RECORDS = ["with a covariate", "a covariate alone", "histories", "two files"]
REFUSED = [
    # The choices that meet, and the cause that the refusal must give.
    ({"rate": ["ties"], "blocks": ["none", "neighbours"]}, "ties"),
    ({"rate": ["ties"], "linked": RECORDS}, "only block totals|cannot tell several rates"),
    (
        {
            "rate": ["ties"],
            "subpopulation": ["linked"],
            "model": ["binomial", "gamma", "negative_binomial", "multinomial", "weibull"],
        },
        "only block totals",
    ),
    ({"rate": ["pairs"], "blocks": ["with strays"]}, "who the wrong partners are"),
    ({"rate": ["events"], "model": NOT_OF_EVENTS}, "event"),
    ({"rate": ["events"], "blocks": ["with strays", "neighbours"]}, "a wrong link is a false event"),
    ({"rate": ["events"], "linked": RECORDS}, "a wrong link is a false event|needs a share as mismatch_rate"),
    ({"rate": ["events"], "missed": ["register"]}, "a row for everyone"),
    ({"rate": ["events"], "subpopulation": ["linked"]}, "chosen by the event"),
    ({"linked": ["histories"], "rate": ["pairs", "placebo"]}, "single records"),
    ({"linked": ["histories"], "missed": ["register", "register, reweighted"]}, "single records"),
    ({"linked": ["histories"], "missed": ["reweighted"]}, "a long history as many links"),
    ({"linked": ["two files"], "rate": ["pairs", "placebo"]}, "the input's own rows"),
    ({"linked": ["two files"], "missed": ["register", "register, reweighted"]}, "the input's own rows"),
]
NOT_CORRECTED = [
    # These may give the plain fit alone, and must then say so.
    {"rate": ["ties"], "blocks": ["of twelve", "with strays", "split"]},
    {"rate": ["ties"], "model": ["cox", "weibull"]},
    {"rate": ["ties"], "subpopulation": ["linked"]},
]
