from jaxstop.studies.plan.horizon import plan as plan
