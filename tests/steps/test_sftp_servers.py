"""An upload to an SFTP server that lacks OpenSSH's extensions."""

import asyncssh

from kubedag_runner.steps.ssh import _upload_file


class PlainServer(asyncssh.SFTPServer):
    def posix_rename(self, *_):
        raise asyncssh.SFTPOpUnsupported("no such extension")


class NoLogin(asyncssh.SSHServer):
    def begin_auth(self, _username):
        return False


async def test_a_file_is_created_and_replaced_without_posix_rename(tmp_path):
    source = tmp_path / "source"
    (tmp_path / "remote").mkdir()
    target = tmp_path / "remote/file"
    key = asyncssh.generate_private_key("ssh-ed25519")
    async with (
        asyncssh.listen(
            "127.0.0.1", 0, server_factory=NoLogin, server_host_keys=[key], sftp_factory=PlainServer
        ) as server,
        asyncssh.connect("127.0.0.1", server.get_port(), known_hosts=None, config=None) as ssh,
        ssh.start_sftp_client() as sftp,
    ):
        for text in ("first", "second"):
            source.write_text(text)
            await _upload_file(sftp, source, str(target))
            assert (target.read_text(), list(target.parent.iterdir())) == (text, [target])
