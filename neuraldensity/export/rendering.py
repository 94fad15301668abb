"""The fixed text of exports is in templates/."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined


def rendered(template: str, name: str, **values: Any) -> bytes:
    options: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True, "autoescape": ".xml" in template}
    environment = Environment(loader=PackageLoader(__package__), undefined=StrictUndefined, **options)
    return environment.get_template(template).render(name=name, NAME=name.upper(), **values).encode()
