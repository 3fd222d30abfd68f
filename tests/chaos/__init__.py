"""The fault campaign. docs/fault-campaign.md says what it does and what it checks."""
