"""Who is excluded, for the stages. `store.identities` keeps those users out of the events."""

from spillover_assets.store.excluded import excluded_ids

__all__ = ["excluded_ids"]
