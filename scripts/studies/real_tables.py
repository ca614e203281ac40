"""The tables of the real-file study."""

import pandas as pd


def _ratios(cells: pd.DataFrame) -> str:
    ratio = cells["distance"] / cells["naive"]
    return f"median {ratio.median():.2f}, worst {ratio.max():.2f} ({len(cells)})" if len(cells) else "–"


def _distances(cells: pd.DataFrame) -> str:
    if not len(cells):
        return "–"
    distance = cells["distance"]
    return f"median {distance.median():.2f}, worst {distance.max():.1f}; plain {cells['naive'].median():.1f}"


def figures(results: pd.DataFrame) -> dict[str, str]:
    real = results.query("blocks != 'random'")
    clean, nothing = real.query("links == 'clean' and known == 'nothing'"), results.query("known == 'nothing'")
    far = nothing.query("naive > 40 and (links == '15%' or blocks == 'random')")
    harmed = nothing["distance"] > 1.1 * nothing["naive"] + 0.5
    off, flagging = real.query("naive > 3"), results.query("flagged >= 100")
    diamonds = real.query("file == 'diamonds' and links == '15%'")
    return {
        "Clean: within 0.5": f"{(clean['distance'] <= 0.5).sum()} of {len(clean)}, worst {clean['distance'].max():.2f}",
        "Clean: most responses changed by repair": f"{clean['changed'].max():.2%}",
        "Clean, safe matches given: distance": _distances(real.query("links == 'clean' and known == 'safe'")),
        "Nothing known: beyond 1.1 × plain + 0.5": f"{harmed.sum()} of {len(nothing)}",
        "Nothing known, plain over 40 off: over plain": _ratios(far),
        "Rate given: over plain": _ratios(off.query("known == 'rate'")),
        "Rate given: distance": _distances(off.query("known == 'rate'")),
        "Audit of 1,000: over plain": _ratios(off.query("known == 'audit'")),
        "`agree_on` a birth month: over plain": _ratios(off.query("known == 'agree_on'")),
        "A fifth of right links safe: over plain": _ratios(off.query("known == 'safe'")),
        "Half strays, rate and `stray_share` given: over plain": _ratios(off.query("links == 'strays'")),
        "Ties in random blocks of 1 to 4: distance": _distances(
            results.query("known == 'ties' and blocks == 'random'")
        ),
        "Ties in fine blocks: distance": _distances(results.query("known == 'ties' and blocks == 'fine'")),
        "Ties in coarse blocks: distance": _distances(results.query("known == 'ties' and blocks == 'coarse'")),
        "Splink, `link_probability`: distance": _distances(results.query("known == 'link_probability'")),
        "Splink, `pairs`: distance": _distances(results.query("known == 'pairs'")),
        "Right links among flags": f"{results['right_flagged'].sum() / max(results['flagged'].sum(), 1):.1%}; "
        f"worst of {len(flagging)} cells with 100 flags {(flagging['right_flagged'] / flagging['flagged']).max():.1%}",
        "Wrong links flagged in `diamonds`: least": "–"
        if diamonds.empty
        else f"{((diamonds['flagged'] - diamonds['right_flagged']) / diamonds['wrong_links']).min():.0%}",
        "Wrong responses after repair, in points": f"{100 * results['added_wrong'].min():+.2f} to "
        f"{100 * results['added_wrong'].max():+.2f}",
    }


def markdown(table: pd.DataFrame) -> str:
    lines = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1), *table.reset_index().to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def by_file(results: pd.DataFrame) -> pd.DataFrame:
    """With 15% of links wrong: the mean distance over none, coarse and fine blocks."""
    cells = results.query("links == '15%' and blocks != 'random'")
    table = cells.pivot_table("distance", "file", "known", sort=False)
    table.insert(0, "plain", cells.groupby("file", sort=False)["naive"].mean())
    return table.round(1)


def tables(groups: dict[str, pd.DataFrame]) -> str:
    groups = {name: results for name, results in groups.items() if len(results)}
    summary = pd.DataFrame({name: figures(results) for name, results in groups.items()})
    return f"{markdown(summary)}\n\n{markdown(by_file(pd.concat(groups.values())))}"
