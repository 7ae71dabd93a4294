"""Sharing the capacity with a provider that runs a node of its own, the tenant.

    tenant: tenancy -- messages --> lease -> ledger -> allocator   :operator

`tenancy.py` sends totals and holds the tenant to its share. `lease.py` checks and counts them, and
`ledger.py` moves slots to and from tenants. Their clients go by way of `edge/passage.py`.
"""
