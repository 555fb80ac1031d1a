"""Three LiDARs on three other hosts, and the reference sensor's link cut for 5 s.

    sudo python benchmarks/network.py [--seconds 40]

The hosts are network namespaces on a switch in a namespace of its own, so no packet can leave
this machine. They talk UDP, with ROS's usual multicast discovery and no shared memory.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import live_rig
import numpy as np
import rclpy

from mbga_ros.ros.playback import local
from mbga_ros.simulation.run import EPOCH

_CUT_SECONDS = 5.0
_SWITCH, _ROBOT = "switch", "robot"
_DOMAIN = 0  # any will do on a private network


def ip(namespace, *words):
    subprocess.run(["ip", "-n", namespace, *words], check=True)


def inside(namespace, *command):
    return ["ip", "netns", "exec", namespace, sys.executable, *command]


@contextmanager
def network(prefix, hosts):
    """A namespace for each host, joined by a bridge whose ports are named after them."""
    switch = prefix + _SWITCH
    with ExitStack() as stack:
        for name in (_SWITCH, *hosts):
            subprocess.run(["ip", "netns", "add", prefix + name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", prefix + name])
        ip(switch, "link", "add", "hub", "up", "type", "bridge", "mcast_snooping", "0")
        for number, host in enumerate(hosts, start=1):
            space = prefix + host
            ip(switch, "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", space)
            ip(switch, "link", "set", host, "master", "hub", "up")
            ip(space, "address", "add", f"10.77.0.{number}/24", "dev", "eth0")
            ip(space, "link", "set", "eth0", "up")
            ip(space, "link", "set", "lo", "up")
            ip(space, "route", "add", "224.0.0.0/4", "dev", "eth0")
        yield


def start_together():
    """Say that this host is ready, and return the monotonic time at which all of them start."""
    print("ready", flush=True)
    return float(input())


def be_sensor(run, lap, frame):
    (topic,) = (each.topic for each in run.sensors if each.frame == frame)
    scans = live_rig.simulate_lap(run, lap, topic)
    node = rclpy.create_node(frame)
    spinner = live_rig.Spinner(node)
    publisher, stream = live_rig.scan_stream(node, run, lap, topic, scans)
    spinner.until(publisher.get_subscription_count)
    spinner.play([stream], start_together())
    sys.stdin.read()  # stay until the last scans have been delivered


def be_robot(run):
    """The wheels and the listener. The run's middle is when the link is cut."""
    node = rclpy.create_node(_ROBOT)
    listener, spinner = live_rig.Listener(node), live_rig.Spinner(node)
    publisher, stream = live_rig.wheel_stream(node, run)
    spinner.until(lambda: listener.reports and publisher.get_subscription_count())
    origin = start_together()
    spinner.play([stream], origin)
    spinner.until(lambda: listener.reports[-1][0] > origin + run.seconds + 2)

    cut, mended = cut_times(run)
    stamps = (np.array(list(listener.poses)) - EPOCH * 10**9) * 1e-9
    arrivals = np.array([at - origin for at, _ in listener.poses.values()])
    # A scan is stamped as its sweep ends, which tells its sensor by the phase.
    ends = np.array([each.phase + each.delays[-1] for each in run.sensors])
    owners = np.abs((stamps[:, None] - ends + 0.05) % 0.1 - 0.05).argmin(axis=1)
    print(f"The link of {run.sensors[0].topic} was down from {cut:g} to {mended:g} s.")
    for index, sensor in enumerate(run.sensors):
        times, sent = arrivals[owners == index], round(run.seconds * sensor.rate)
        print(
            f"  {sensor.topic}: {len(times)} of {sent} scans used, "
            f"longest gap {np.diff(times).max():.2f} s"
        )
    back = arrivals[(owners == 0) & (stamps > mended)]
    flagged = [
        at - origin
        for at, report in listener.reports
        if cut < at - origin < mended and report[run.sensors[0].topic]["level"] == 2
    ]
    print(
        f"  /diagnostics said ERROR {flagged[0] - cut:.1f} s after the cut."
        if flagged
        else "  /diagnostics said nothing."
    )
    print(
        f"  It rejoined {back[0] - mended:.2f} s after the link came back."
        if len(back)
        else "  It never rejoined."
    )
    print(
        f"  Longest gap between poses {np.diff(arrivals).max():.2f} s, median latency "
        f"{1e3 * np.median(arrivals - stamps):.0f} ms, ATE {listener.ate(run):.4f} m."
    )


def cut_times(run):
    return (run.seconds - _CUT_SECONDS) / 2, (run.seconds + _CUT_SECONDS) / 2


def conduct(run):
    prefix, hosts = f"mbga{os.getpid()}-", [_ROBOT, *(each.frame for each in run.sensors)]
    local.stay_on_this_machine()  # for the static peers that it drops
    os.environ.pop("ROS_LOCALHOST_ONLY", None)
    os.environ |= {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}
    arguments = local.node_arguments({"cloud_topics": [each.topic for each in run.sensors]})
    with ExitStack() as stack:
        stack.enter_context(network(prefix, hosts))
        command = inside(prefix + _ROBOT, "-m", "mbga_ros.ros.main")
        stack.enter_context(local.running_node(_DOMAIN, arguments, command))
        players = []
        for host in hosts:
            command = inside(prefix + host, __file__, f"--seconds={run.seconds}", f"--host={host}")
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            players.append(stack.enter_context(subprocess.Popen(command, **pipes)))
            stack.callback(players[-1].kill)
        if not all(player.stdout.readline() == "ready\n" for player in players):
            sys.exit("A host did not start.")
        origin = time.monotonic() + 1
        for player in players:
            print(origin, file=player.stdin, flush=True)
        for when, state in zip(cut_times(run), ("down", "up"), strict=True):
            time.sleep(origin + when - time.monotonic())
            ip(prefix + _SWITCH, "link", "set", hosts[1], state)
        print(players[0].stdout.read(), end="")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=40.0)
    parser.add_argument("--host", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.seconds < 3 * _CUT_SECONDS:
        parser.error(f"--seconds must be at least {3 * _CUT_SECONDS:g}")
    if os.geteuid():
        parser.error("making network namespaces needs root")
    run, lap = live_rig.robot(arguments.seconds)
    if not arguments.host:
        return conduct(run)
    if os.environ.get("FASTDDS_BUILTIN_TRANSPORTS") != "UDPv4":
        parser.error("--host is for the benchmark's own processes")
    rclpy.init(domain_id=_DOMAIN)
    return be_robot(run) if arguments.host == _ROBOT else be_sensor(run, lap, arguments.host)


if __name__ == "__main__":
    main()
