# shellcheck shell=bash
# Sourced by test-backends.sh: starts and kills the server and the mount under a node.
#
# A node is called KIND-PORT, and is mounted on the folder of that name in the current directory.
# All buckets are in one moto, which forgets everything when it ends. So a node's S3 "server" is a
# relay of its own in front of moto, and killing that cuts its connections.

readonly s3_port=9000 s3_server=$PWD/scripts/s3-server.py
export AWS_ACCESS_KEY_ID=testing AWS_SECRET_ACCESS_KEY=testing AWS_DEFAULT_REGION=us-east-1
export AWS_EC2_METADATA_DISABLED=true

# spawn NAME COMMAND...: in a process group of its own, so that its children are killed with it.
spawn() {
    local name=$1
    shift
    setsid "$@" </dev/null >>"$name.log" 2>&1 &
    echo $! >"$name.pid"
    disown
}

# halt NAME
halt() {
    [ -e "$1.pid" ] || return 0
    kill -KILL -- "-$(cat "$1.pid")" 2>/dev/null || true
    rm "$1.pid"
}

is_on_s3() {
    [[ $1 =~ ^(rclone|tuned|cached|s3fs)- ]]
}

is_listening() {
    [ -n "$(ss --no-header --listening --tcp "sport = $1")" ]
}

start_s3() {
    spawn s3 python3 "$s3_server" $s3_port
}

# install_sshd UNPACKED_PACKAGE
install_sshd() {
    cp -r "$1" sshd
    # The account exists in the sandbox alone.
    { cat /etc/passwd && echo 'storage:*:65533:65534::/:/bin/sh'; } >passwd
    mount --bind passwd /etc/passwd
}

# requests NODE: one line for each request that the S3 server has had for the node's bucket.
requests() {
    grep -aoE "(GET|HEAD|PUT|POST|DELETE) /$1([/?][^ ]*)? " "$SECFS_SANDBOX/s3.log"
}

# put_s3 PATH BODY
put_s3() {
    curl --silent --show-error --fail --output /dev/null --request PUT --data "$2" \
        --header 'Content-Type: text/xml' --aws-sigv4 aws:amz:us-east-1:s3 --user testing:testing \
        "http://127.0.0.1:$s3_port/$1"
}

# Makes what outlives the server and the mount.
make_storage() {
    mkdir "$1"
    case ${1%-*} in
    rclone | tuned | cached | s3fs)
        wait_until "S3 listens" is_listening $s3_port
        put_s3 "$1" ''
        # Otherwise moto answers an upload in parts with a version that it then does not know.
        put_s3 "$1?versioning" \
            '<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>'
        ;;
    sshfs)
        install -d -o storage "$1.storage"
        ssh-keygen -q -t ed25519 -N '' -f "$1.host"
        ssh-keygen -q -t ed25519 -N '' -f "$1.user"
        echo "* $(cat "$1.host.pub")" >"$1.known"
        chown storage "$1.host"
        ;;
    exfat)
        truncate --size 2G "$1.image"
        mkfs.exfat "$1.image" >/dev/null
        ;;
    esac
}

start_server() {
    local port=${1#*-}
    case ${1%-*} in
    rclone | tuned | cached | s3fs)
        spawn "$1.server" socat "TCP-LISTEN:$port,bind=127.0.0.1,reuseaddr,fork,nodelay" \
            "TCP:127.0.0.1:$s3_port,nodelay"
        ;;
    sshfs)
        # Without root, sshd needs no account or folder of its own on the machine. Logins leave
        # its process group, so a process namespace is what makes them die with it.
        spawn "$1.server" unshare --pid --fork --kill-child \
            setpriv --reuid storage --regid nogroup --clear-groups \
            "$SECFS_SANDBOX/sshd/usr/sbin/sshd" -D -e -f /dev/null -h "$PWD/$1.host" \
            -o "ListenAddress 127.0.0.1:$port" -o "AuthorizedKeysFile $PWD/$1.user.pub" \
            -o 'Subsystem sftp internal-sftp' -o 'StrictModes no' -o 'PidFile none'
        ;;
    *) return ;;
    esac
    wait_until "the server of $1 listens" is_listening "$port"
}

start_mount() {
    local port=${1#*-} point=$PWD/$1 flags=() device
    case ${1%-*} in
    rclone | tuned | cached)
        [[ $1 != cached-* ]] || flags=(--vfs-cache-mode writes --cache-dir "$point.cache")
        # What docs/backends.md recommends.
        [[ $1 != tuned-* ]] || flags=(--use-server-modtime --streaming-upload-cutoff 20M)
        spawn "$1.mount" rclone mount ":s3:$1" "$point" --config /dev/null --s3-provider Other \
            --s3-endpoint "http://127.0.0.1:$port" --s3-region us-east-1 --s3-env-auth=false \
            --s3-access-key-id testing --s3-secret-access-key testing "${flags[@]}"
        ;;
    s3fs)
        spawn "$1.mount" env AWSACCESSKEYID=testing AWSSECRETACCESSKEY=testing s3fs -f "$1" "$point" \
            -o "url=http://127.0.0.1:$port,endpoint=us-east-1,use_path_request_style"
        ;;
    sshfs)
        spawn "$1.mount" sshfs -f "storage@127.0.0.1:$point.storage" "$point" -F /dev/null -p "$port" \
            -o "reconnect,BatchMode=yes,IdentityFile=$point.user,UserKnownHostsFile=$point.known"
        ;;
    exfat)
        device=$(losetup --find --show "$1.image")
        # Only with -d does it stay in the foreground.
        spawn "$1.mount" mount.exfat-fuse -d -o umask=077 "$device" "$point"
        ;;
    disk) return ;;
    esac
    wait_until "$1 is mounted" mountpoint "$point"
    # A loop device that is in use is let go when its user ends.
    [ -z "${device:-}" ] || losetup --detach "$device"
}

# Kills the mount, and clears its mount point.
stop_mount() {
    halt "$1.mount"
    umount --lazy --no-canonicalize "$PWD/$1" 2>/dev/null || true
}

# Whether rclone's write cache, if the node has one, has nothing left to upload.
is_uploaded() {
    ! grep -rqs '"Dirty": true' "$1.cache/vfsMeta"
}
