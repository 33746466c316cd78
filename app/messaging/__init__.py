"""Mail, brokers and HTTP calls."""
