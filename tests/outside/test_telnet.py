"""Debian's telnet, on a pseudo-terminal."""

import pexpect

from cluster import PATIENCE, Cluster

TABLES = """
user.ann.call = ["*"]
class.where.on = "n2"
class.where.command = ["sh", "-c", "echo at $TRUNKLINE_NODE as $TRUNKLINE_USER; cat"]
class.slow.command = ["sleep", "600"]
trancode.NAP.class = "slow"
"""


def test_telnet_reaches_a_program_on_another_node(tmp_path):
    with Cluster(tmp_path, 2) as cluster:
        cluster.apply(TABLES)
        cluster.run("user", "passwd", "ann", stdin="sésame")
        telnet = pexpect.spawn(
            cluster.telnet,
            env={"TERM": "vt100", "PATH": cluster.env["PATH"]},
            dimensions=(30, 90),
            encoding="utf-8",
            codec_errors="replace",
            timeout=PATIENCE,
        )

        def types(keys, answer):
            telnet.send(keys)
            telnet.expect_exact(answer)
            return telnet.before

        types("", "APPLICATION: ")
        types("@SGN\r", "USER: ")
        types("anm\x7fn\r", "PASSWORD: ")
        assert "same" not in types("sésame\r", "68 : ann SIGNED ON")
        types("@TRM\r", "terminal_type=vt100 width=90 length=30")
        telnet.setwinsize(40, 120)
        types("where\r", "at n2 as ann")
        types("héllo\r", "héllo\r\nhéllo\r\n")
        types("@TRM\r", "width=120 length=40")

        # The key, and then telnet's own two commands.
        for keys in ("\x03", "\x1dsend brk\r", "\x1dsend ip\r"):
            types("NAP\r", "NAP\r\n")
            if keys.startswith("\x1d"):
                types(keys[0], "telnet>")
            types(keys.removeprefix("\x1d"), "INTERRUPTED")
        types("again\r", "again\r\nagain\r\n")
        types("@END\r", "WHERE CONNECT TIME 00.00.")
        types("bye\r", "Connection closed by foreign host")
