"""Print docs/settings.md from the settings model: python scripts/settings_page.py > docs/settings.md"""

from itertools import groupby

from linkspark.cli.flags import choices_of, group_of
from linkspark.settings import Settings

print("""# Settings

Each setting has one name everywhere: `block_by` in Python and TOML is `--block-by` as a flag. Flags override the file
given by `--config`; see `conf/example.toml`. Relative paths start at the working directory. Lists may be written with
commas, and a true/false setting has a `--no-` flag. Only `formula` is required and, for a job, `input` and `output`.

In Python, `register`, `pairs` and `validation` may be DataFrames, and the kind of DataFrame decides the engine.
`format`, `sheet` and `skip_rows` apply to the input alone, and `where` to the input and `placebo`. The environment
variable `LINKSPARK_THREADS` limits the threads of a fit in process.

A setting that has no effect, or that another overrides, draws a warning that begins "The setting". Those about how the
job is run, such as `storage` without Spark, are logged and not stored. `linkspark/idle_settings.py` has the rules.""")
for group, names in groupby(Settings.model_fields, group_of):
    print(f"\n## {group}\n\n| Setting | Default | Meaning |\n| --- | --- | --- |")
    for name in names:
        field = Settings.model_fields[name]
        unset = field.is_required() or field.default in (None, ())
        choices = ", ".join(f"`{choice}`" for choice in choices_of(field))
        default = "" if unset else f"`{str(field.default).lower()}`"
        print(f"| `{name}` | {default} | {field.description}{choices and f' One of {choices}.'} |")
