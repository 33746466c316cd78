"""What pages, mails and commands call a tenant's database. The product that ships calls it “the ERP”."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Terms:
    """The words for a tenant's database, and for the run that sets it up."""

    noun: str
    setup: str  # the run that creates and migrates it, as the subject of a sentence
    retry: str  # the label of the button that starts that run again

    @property
    def is_erp(self) -> bool:
        return self is ERP_TERMS

    def shows(self, name: str) -> bool:
        """False for a released saga's or step's name that speaks of an ERP to a company that has none."""
        return self.is_erp or not ("Erp" in name or name.endswith("-erp"))


DATABASE_TERMS = Terms("the database", "the database setup", "Retry the database setup")
ERP_TERMS = Terms("the ERP", "the ERP", "Re-trigger the ERP")
