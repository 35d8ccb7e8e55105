import typer

from bench.cli.options import DEFAULT_OUT, Device, Out
from bench.doctor.checks import examine
from bench.support.device_names import check_device_name


def doctor(device: Device = "auto", out: Out = DEFAULT_OUT) -> None:
    """Check this machine without downloading anything. Paste the output into a bug report."""
    check_device_name(device)
    failed = 0
    for finding in examine(device, out):
        print(finding, flush=True)  # if a driver hangs or crashes, the last line says where
        failed += finding.state == "FAIL"
    print(f"{failed} check(s) failed." if failed else "No check failed.")
    raise typer.Exit(1 if failed else 0)
