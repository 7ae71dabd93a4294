"""The two messages of `POST /api/lease`. They are public, and hold only integers."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

ROUTE = "/api/lease"
MAX_BYTES = 4096

# Any JSON reader holds these exactly.
Whole = Annotated[int, Field(ge=0, lt=2**53)]


class BadMessage(ValueError):
    pass


class Message(BaseModel):
    """A field that is not known is ignored, so that either side can be upgraded first."""

    model_config = ConfigDict(strict=True, frozen=True)

    @classmethod
    def read(cls, text: str | bytes) -> Self:
        """Raises BadMessage, which quotes nothing of the text."""
        try:
            return cls.model_validate_json(text)
        except ValidationError as error:
            fault = error.errors()[0]
            if not fault["loc"]:
                raise BadMessage("should be a JSON object") from None
            cause = "is required" if fault["type"] == "missing" else "is out of range or not whole"
            raise BadMessage(f"{fault['loc'][0]} {cause}") from None


class Report(Message):
    # The totals start again under each new `run`, and `sequence` rises within one.
    run: Whole
    sequence: Whole
    # Levels: the most that the tenant would hold, the share that it is applying, and what it holds.
    capacity_bytes: Whole
    share_bytes: Whole
    used_bytes: Whole
    entries: Whole
    # Totals.
    hits: Whole
    misses: Whole
    hit_bytes: Whole
    miss_bytes: Whole
    ghost_hits: Whole
    ghost_bytes: Whole
    evictions: Whole = 0
    written_bytes: Whole = 0
    skipped_bytes: Whole = 0
    origin_requests: Whole = 0
    origin_errors: Whole = 0
    origin_bytes: Whole = 0


_FIELDS = tuple(Report.model_fields)
TOTALS = _FIELDS[_FIELDS.index("hits") :]


class Grant(Message):
    slots: Whole
    slot_size: Annotated[Whole, Field(gt=0)]
    ghost_band_bytes: Whole
    next_report_ms: Whole
