"""`ipdmark agent`."""

import click


@click.command()
@click.option("--socket", "sockets", metavar="PATH", multiple=True, help="A daemon's `status_socket`, if it has one.")
def agent(sockets: tuple[str, ...]) -> int:
    """Join a console to this host's daemons. The console runs it, through SSH.

    It passes on nothing but an investigation and a fleet's status, so a key can be held to it.

    \b
    Example:
      ipdmark agent    # in authorized_keys: restrict,command="ipdmark agent" ssh-ed25519 ...
    """
    from .._investigate.reach.agent import serve

    return 0 if serve(sockets) else 1
