#!/usr/bin/env bash
# Runs retrain.sbatch on a one-node Slurm that lives for this run, in a network of its own with loopback alone.
# It needs root, and Debian's slurm-wlm, munge and iproute2. From the project's root: make test-slurm
set -euo pipefail

if [[ "${1:-}" != inside ]]; then
  # Every process ends with the first one of the new process space.
  exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc bash "$0" inside
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
ip link set lo up
ip address add 127.0.0.2/8 dev lo # without a second address, Slurm cannot resolve localhost
hostname localhost

export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=try
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=all Nodes=localhost Default=YES
CONF
echo "CgroupPlugin=cgroup/v1" >"$work/cgroup.conf"
mkdir "$work/state" "$work/spool"
mungekey --create --keyfile="$work/munge.key"
munged --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
  --log-file="$work/munge.log" --seed-file="$work/munge.seed"
slurmctld -D >"$work/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$work/slurmd.log" 2>&1 &

# Slurm writes each job's log where it was submitted.
ln -s "$PWD/deploy" "$work/deploy"
examples=$PWD/examples
cd "$work"
python "$examples/meters.py"
tsar-dask ingest meters.csv meters.zarr
printf 'source = "meters.zarr"\nregistry = "registry"\nmodel = {past = 24, future = 24}\n' >job.toml
timeout 300 sbatch --wait --output=job.log deploy/slurm/retrain.sbatch job.toml --interface lo --jobs 2 --cores 1 ||
  tail ./*.log
tail -n 1 job.log | grep '"status": "published"'
