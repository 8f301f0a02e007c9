"""The transform that both kinds of bank worker apply."""

from typing import Any


def entries(transfer: dict[str, int]) -> list[dict[str, Any]]:
    """A transfer's debit and credit. An account's number is also its partition."""
    return [
        {"transfer": transfer["id"], "account": account, "change": change}
        for account, change in (
            (transfer["from"], -transfer["amount"]),
            (transfer["to"], transfer["amount"]),
        )
    ]
