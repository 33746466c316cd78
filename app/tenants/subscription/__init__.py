"""What a trial or a subscription calls for over time: warnings, a suspension, its end, and offboarding."""
