"""The planning problems, by the name that a study gives. Each is imported when first used."""

from cases.errors import imported
from gridbound.model import Model

MODELS = {
    "upgrade": "gridbound.upgrade.model:UpgradeModel",
    "opf": "gridbound.opf.model:OpfModel",
    "reconfiguration": "gridbound.feeder.model:FeederModel",
    "operation": "gridbound.feeder.model:OperationModel",
    "flexibility": "gridbound.flexibility.model:FlexibilityModel",
    "management": "gridbound.management.model:ManagementModel",
    "maintenance": "gridbound.maintenance.model:MaintenanceModel",
    "investment": "gridbound.investment.model:InvestmentModel",
    "microgrid": "gridbound.microgrid.model:MicrogridModel",
}


def model_class(problem: str) -> type[Model]:
    return imported(MODELS[problem])
