"""What every section of the project file has in common."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from spillover_assets.errors import suggestion


class Section(BaseModel):
    """A mapping in the project file. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given:
            if key not in known:
                hint = suggestion(str(key), known) or f" The keys here are {', '.join(known)}."
                raise ValueError(f'unknown key "{key}".{hint}')
        return given
