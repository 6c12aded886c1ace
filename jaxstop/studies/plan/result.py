from jaxstop.studies.plan.planned_trial import Plan as Plan
