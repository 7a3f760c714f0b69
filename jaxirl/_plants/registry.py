"""Every kind of plant. The first that claims a `[plant]` section makes the plant."""

from jaxirl._plants import linear_settings, ode_settings

KINDS = (
    ode_settings.KIND,
    linear_settings.KIND,
)
