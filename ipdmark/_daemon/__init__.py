"""What both daemons need from their host: logs, metrics, a status socket, signals and systemd."""
