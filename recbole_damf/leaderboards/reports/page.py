"""The leaderboard as one HTML file, with its pictures inside it and no script."""

import base64

import jinja2

from recbole_damf.leaderboards.content import Content
from recbole_damf.leaderboards.protocols import positives, protocol_of
from recbole_damf.leaderboards.reports import captions, cells, plots


def as_html(content: Content) -> str:
    pictures = {"intervals": plots.intervals(content), "distributions": plots.rating_distributions(content)}
    pictures["hits"] = plots.hits_against_dislikes(content)
    if curves := content["curves"]:
        pictures |= {"training": plots.training_curve(curves), "beta": plots.error_against_beta(curves)}
    families = cells.metric_families(content)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    return environment.get_template("page.html").render(
        content,
        title=cells.title(content),
        has_labels=protocol_of(content).trains_on_labels,
        trivial=[cells.printable(row["name"]) for row in content["rows"] if row["kind"] == "trivial"],
        leaders=captions.leaders(content),
        summary=captions.summary(content),
        warnings=captions.warnings(content),
        notes=captions.protocol(content),
        positives=positives,
        quotes=cells.published_table(content),
        about_quotes=content["published"] and captions.published(content["published"]),
        scores=[cells.table(content, keys) for keys in families],
        differences=[cells.table(content, (), [key for key in keys if key != "rmse"], False) for keys in families],
        pictures={name: base64.b64encode(image).decode() for name, image in pictures.items() if image},
    )
