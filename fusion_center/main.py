"""`fusionbed-fusion-center`."""

import argparse
import json
from functools import partial
from pathlib import Path

from fusionbed.errors import InputError
from fusionbed.lab.record import Record
from fusionbed.lab.record_totals import recorded_result
from fusionbed.logs.prepare import Prepared
from fusionbed.protocol import service
from fusionbed.protocol.address import Broker
from fusionbed.protocol.connection import Connection
from fusionbed.protocol.topics import Topics
from fusionbed.scenario.checks import check_precision

from .faulted import FaultedCenter
from .journal import journal
from .machine import FusionCenter, Options
from .progress import LauncherProgress, StatusLines, tell_launcher

# Under the launcher, a broker that cannot be reached ends the run. A service of its own waits for ever.
FIRST_CONNECTION_S = 2.0
RECONNECTION_S = 60.0


def main() -> None:
    parser = service.parser(
        "fusionbed-fusion-center", "Run the fusion center of a scenario, and print the summary as JSON."
    )
    parser.add_argument("--clock", choices=["lockstep", "realtime"], help="default: the scenario's")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep the run record here")
    parser.add_argument("--resume", action="store_true", help="go on from the record in --out, if it has one")
    parser.add_argument("--controls", action="store_true", help="accept the dashboard's changes, in realtime")
    parser.add_argument("--restarted", action="store_true", help=argparse.SUPPRESS)  # by a fault
    arguments = parser.parse_args()
    service.exit_after(_serve(arguments), arguments)


async def _serve(arguments: argparse.Namespace) -> None:
    broker, topics = Broker.from_url(arguments.broker), Topics(arguments.run_id)
    if arguments.resume and arguments.out is None:
        raise InputError("--resume needs --out, the folder of the record")
    if arguments.clock:
        arguments.set.append(f"network.clock={arguments.clock}")
    prepared = service.prepared_scenario(arguments)
    options = _options(arguments, prepared)
    check_precision(prepared.scenario, options.steps)
    first_timeout_s = RECONNECTION_S if arguments.restarted else FIRST_CONNECTION_S
    connection = (
        Connection(broker, first_timeout_s=first_timeout_s, timeout_s=RECONNECTION_S)
        if arguments.launched
        else Connection(broker)
    )
    with journal(arguments.out, prepared, run_index=arguments.run_index, resume=arguments.resume) as record:
        on_step = LauncherProgress() if arguments.launched else StatusLines()
        tell = tell_launcher if arguments.launched else None
        kind = FaultedCenter if prepared.scenario.faults else FusionCenter
        center = kind(prepared, options, topics, connection.send, record, on_step, tell)
        if _resume(center, record, options):
            on_line = None
            if isinstance(center, FaultedCenter):
                center.resume(record.events())
                on_line = partial(_acted, connection, center)
            await service.serve([(connection, center)], arguments, on_line)
        record.set_meta(dropped=center.inbox.dropped)
        if center.ledger.step:
            summary = recorded_result(record).as_dict()
            record.set_meta(summary=summary)
            record.commit()
            if not arguments.launched:
                print(json.dumps(summary))


def _acted(connection: Connection, center: FaultedCenter, _line: str) -> None:
    """The launcher's only word is that it has done the faults that were due."""
    connection.call(center.acted)


def _options(arguments: argparse.Namespace, prepared: Prepared) -> Options:
    scenario = prepared.scenario
    return Options(
        fingerprint=service.run_fingerprint(scenario, arguments.run_index),
        steps=None if arguments.forever and prepared.log is None else prepared.steps,
        runs=range(arguments.run_index, arguments.run_index + 1),
        wait_for_all=arguments.launched,
        controls=arguments.controls and scenario.network.clock == "realtime",
        restarted=arguments.restarted,
    )


def _resume(center: FusionCenter, record: Record, options: Options) -> bool:
    """Go on from the record's last step, if it has one. False if nothing is left to do."""
    meta = record.meta()
    if "checkpoint" not in meta:
        return True
    center.inbox.dropped.update(meta.get("dropped", {}))
    done = meta["checkpoint"]["step"]
    if options.steps is not None and done > options.steps:
        raise InputError(
            f"{record.path}: already holds {done} steps, more than the {options.steps} asked for"
        )
    center.ledger.resume(meta["checkpoint"])
    (diverged,) = record.database.execute("SELECT diverged FROM steps WHERE step = ?", (done - 1,)).fetchone()
    if diverged or done == options.steps:
        return False
    record.set_meta(summary=None)
    record.add_event(done, "resumed", {})
    return True
