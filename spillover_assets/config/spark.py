"""Where the heavy stages run when the engine is Spark."""

from spillover_assets.config.base import Section


class SparkSettings(Section):
    master: str
    redis: str
    storage: str
