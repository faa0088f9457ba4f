package main

import (
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

const keyBytes = 32

func newKeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Make a shared key",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	sub := &cobra.Command{
		Use:   "new FILE",
		Short: "Write a random key to a new file, for key_file",
		Long: `Write a random key to a new file, and print its fingerprint. It never overwrites.
Only its owner may read the file. If root makes it, and the package's user udptund
exists, that user's group may read it too.`,
		Example: "  sudo udptund key new /etc/udptund/peer.key",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			secret := newSecret()
			if err := writeKeyFile(args[0], secret, serviceGroup()); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Wrote %s, with the fingerprint %s. Copy it to the peer.\n",
				printable.String(args[0]), tunnel.NewKey(secret).Fingerprint())
			return err
		},
	}
	explainArgs(sub)
	cmd.AddCommand(sub)
	return cmd
}

func newSecret() string {
	random := make([]byte, keyBytes)
	_, _ = rand.Read(random) // It never fails.
	return base64.StdEncoding.EncodeToString(random)
}

const noGroup = -1

// serviceGroup returns the group by which the packaged service reads root's files, or noGroup.
func serviceGroup() int {
	account, err := user.Lookup(serviceUser)
	if err != nil || os.Geteuid() != 0 {
		return noGroup
	}
	group, err := strconv.Atoi(account.Gid)
	if err != nil {
		return noGroup
	}
	return group
}

func writeKeyFile(path, secret string, group int) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	switch {
	case errors.Is(err, fs.ErrExist):
		return fmt.Errorf("%s exists already, and is left as it is; name a new file", path)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the folder of %q does not exist; create it, or correct the path", path)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s may not be made by this user; try sudo", path)
	case err != nil:
		return err
	}
	err = errors.Join(fillKeyFile(file, secret, group), file.Close())
	if err != nil {
		_ = os.Remove(path) // Half a key would stand in the way of the next try.
	}
	return err
}

func fillKeyFile(file *os.File, secret string, group int) error {
	mode := fs.FileMode(0o600)
	if group != noGroup {
		if err := file.Chown(-1, group); err != nil {
			return err
		}
		mode = 0o640
	}
	if err := file.Chmod(mode); err != nil { // whatever the umask is
		return err
	}
	if _, err := fmt.Fprintln(file, secret); err != nil {
		return err
	}
	return file.Sync()
}
