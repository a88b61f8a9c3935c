"""`anabranch health` outside a container."""

import pytest
from cluster import anabranch
from processes import free_port, wait_until


def test_it_tells_ready_from_alive_from_stopped(new_cluster):
    cluster = new_cluster(nodes=1)
    gateway, [node] = cluster.gateway, cluster.nodes

    def health(*flags):
        return anabranch("health", "--data", gateway.data, *flags)

    assert health().returncode == 0
    assert f"node server at {node.url} is healthy" in anabranch("health", "--url", node.url).stdout
    node.kill()
    wait_until(lambda: health().returncode == 1, "the check to fail")
    assert f"the gateway at {gateway.admin_url} is not ready: " in health().stderr
    assert health("--live").returncode == 0
    gateway.kill()
    done = health("--live")
    assert done.returncode == 1 and f"no server answers at {gateway.admin_url}" in done.stderr


def test_a_config_file_names_the_port(gateway, tmp_path):
    config = tmp_path / "anabranch.toml"
    config.write_text(f'data = "elsewhere"\nadmin_listen = ":{gateway.admin_port}"\n')
    done = anabranch("health", "--config", config)
    assert done.returncode == 0 and gateway.admin_url in done.stdout
    done = anabranch("health", "--config", config, env={"ANABRANCH_ADMIN_LISTEN": f":{free_port()}"})
    assert done.returncode == 1 and "no server answers" in done.stderr


def test_the_s3_port_is_not_taken_for_the_admin_port(gateway):
    done = anabranch("health", "--url", gateway.endpoint)
    assert done.returncode == 1 and "not as an admin port" in done.stderr


@pytest.mark.parametrize("variable", ["ANABRANCH_ADMIN_URL", "ANABRANCH_ADMIN_LISTEN"])
def test_a_bad_address_is_named(variable):
    done = anabranch("health", env={variable: "127.0.0.1:port"})
    assert done.returncode == 1 and ("--url: " if "URL" in variable else f"{variable}: ") in done.stderr
