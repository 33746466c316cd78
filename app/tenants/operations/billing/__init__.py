"""What an operator can change about a trial, and about a suspension that billing caused."""
