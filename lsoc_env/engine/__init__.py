"""All that is compiled or cached to step: transition, settlement and observation."""
