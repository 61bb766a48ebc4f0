// The Ringsum client: private averaging of model updates, with no heap. docs/c.md is its manual.
//
// Generated from bindings/c/src by `cargo run` in bindings/c/header. Do not edit.

#ifndef RINGSUM_H
#define RINGSUM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The words of workspace for rounds of ring degree `n` with this many limbs. `ringsum plan` gives both.
#if defined(__x86_64__) || defined(_M_X64)
#define RINGSUM_WORKSPACE_WORDS(n, limbs) (4 * (n) * (limbs))
#else
#define RINGSUM_WORKSPACE_WORDS(n, limbs) (2 * (n) * (limbs))
#endif

// The buffer for frames of this length: 256 will do for one limb, and 1,024 for any round.
#define RINGSUM_BUFFER_BYTES(frame) (2 * (frame) + ((frame) + 283) / 254 + 48)

// The memory for a client with this many tensors and metrics.
#define RINGSUM_MEMORY_BYTES(tensors, metrics) \
  (2048 + 256 * sizeof(void *) + (tensors) * RINGSUM_TENSOR_BYTES + (metrics) * RINGSUM_METRIC_BYTES)

// An event: there is more to do. Feed the watchdog, and call again.
#define RINGSUM_BUSY 0

// An event: there is nothing to do for `ms`. The device may power down; calling early does no harm.
#define RINGSUM_SLEEP 1

// An event: the aggregator has this device's upload in a trustee round. It may be switched off, or
// go on to fetch the result.
#define RINGSUM_UPLOADED 2

// An event: the round is over, and the tensors hold the fleet's mean.
#define RINGSUM_MEAN 3

// An event: the round is over for this device, without a mean. `ringsum_explain` says why. An
// aggregator that cheats may have summed the update all the same, so count this round as any other.
#define RINGSUM_NO_MEAN 4

// A tensor of `float`.
#define RINGSUM_F32 1

// A tensor of `int8_t`.
#define RINGSUM_I8 2

// A tensor of `int16_t`.
#define RINGSUM_I16 3

// From `train`: there is no update for this round.
#define RINGSUM_TRAINING_FAILED 0

// From `train`: the tensors hold the update.
#define RINGSUM_TRAINING_DONE 1

// From `train`: there is more to do. `ringsum_advance` returns, and `train` is called again later.
#define RINGSUM_TRAINING_UNFINISHED 2

// A flag: join only `strict` rounds, in which no secret is escrowed.
#define RINGSUM_STRICT_ONLY 1

// A flag: join only rounds whose result the aggregator does not see.
#define RINGSUM_HIDDEN_ONLY 2

// A flag: clamp a weight or an integer beyond the round's limit, in place of declining.
#define RINGSUM_CLAMP 4

// A flag: the tensors hold the last round's result, from wherever `save` put it.
#define RINGSUM_RESUMED 8

// A flag: `train` fills the tensors from nothing, so no model is fetched or needed.
#define RINGSUM_WITHOUT_MODEL 16

// A messenger's event: `ringsum_output` has the next piece of an upload, to send or to store. The
// update counts as sent from here on.
#define RINGSUM_UPLOAD_PIECE 5

// A messenger's event: the upload is whole.
#define RINGSUM_SEALED 6

// A messenger's event: `ringsum_output` has a whole request. Send it, after the upload if there is
// one, and get ready for its answer.
#define RINGSUM_REQUEST 7

// A messenger's event: give `ringsum_feed` more of the answer. If no more will come, call
// `ringsum_restart`.
#define RINGSUM_READ 8

// A messenger's event: its store has a new model.
#define RINGSUM_NEW_MODEL 9

// A want: the mean of each round that it uploads to. Without this, such a round ends at
// `RINGSUM_UPLOADED`, and the next round's model is its result.
#define RINGSUM_WANT_MEAN 1

// A want: while no round is open, the newest model. It goes to the store, and not to the tensors.
#define RINGSUM_WANT_NEWEST_MODEL 2

// The memory for each tensor.
#define RINGSUM_TENSOR_BYTES 192

// The memory for each metric.
#define RINGSUM_METRIC_BYTES 64

// What `ringsum_start_trustee_ml_kem` needs on top of `RINGSUM_MEMORY_BYTES`.
#define RINGSUM_ML_KEM_BYTES 9216

// A client. It lives in the memory that its `ringsum_config` gave it, and serves one thread at a time.
typedef struct ringsum_client ringsum_client;

// What every call returns: `RINGSUM_OK`, or a code that `ringsum_message` has words for.
typedef uint32_t ringsum_status;

// Why `ringsum_advance` has returned.
typedef struct ringsum_event {
  // Which event. Take one that you do not know for `RINGSUM_BUSY`.
  uint32_t kind;
  // For `RINGSUM_SLEEP`, the milliseconds.
  uint32_t ms;
  // For an upload or the end of a round, the round's number.
  uint64_t round;
  // With that, how many of this device's values were beyond the round's clip.
  uint32_t clipped;
  // With every event, whether the tensors hold one whole set of values. A model or a mean is written
  // over the old values as it arrives, so after a broken link they can stay part old and part new.
  // Do not use them while this is false.
  bool whole;
} ringsum_event;

// The way to the aggregator: a TCP socket, or a serial line to `ringsum bridge`.
typedef struct ringsum_link {
  // Given to each callback.
  void *context;
  // Makes a new TCP connection to the aggregator. Null for a serial line.
  bool (*connect)(void *context);
  // Ends the connection, if there is one. Null for a serial line.
  void (*close)(void *context);
  // Waits up to `timeout_ms` for a byte, and then gives as many as have come, up to `len`.
  // Returns their number, 0 if none came, or -1 if the connection has failed or was closed.
  int32_t (*read)(void *context, uint8_t *out, size_t len, uint32_t timeout_ms);
  // Sends all the bytes.
  bool (*write)(void *context, const uint8_t *bytes, size_t len);
} ringsum_link;

// The caller's side of a round. Only `train` is needed.
typedef struct ringsum_trainer {
  // Given to each callback.
  void *context;
  // A round has been announced: go back to the default settings.
  void (*begin)(void *context);
  // Takes one of the operator's settings, and says whether `train` will honour it. If not, or
  // without this callback, the round is declined. The strings last for the call.
  bool (*setting)(void *context, const char *key, const char *value);
  // Trains the tensors, which hold the round's model, and returns a `RINGSUM_TRAINING_` code. The
  // update's private weight is 1 unless the last call changes it. After a power cut a device goes
  // on with a `strict` or `resilient` round only if this comes to the same values again.
  // Under noise it should take the same time for any data, also when it fails.
  uint32_t (*train)(void *context, uint32_t *weight);
  // The tensors hold the fleet's mean: store it, if it is to outlast the power. After `false` the
  // mean is fetched again.
  bool (*save)(void *context);
} ringsum_trainer;

// An array of the caller's, under the name and the shape that it has in the operator's file. Change
// its values only inside `train`.
typedef struct ringsum_tensor {
  // In UTF-8. The one array of a `.npy` file has the name "".
  const char *name;
  // `RINGSUM_F32`, `RINGSUM_I8` or `RINGSUM_I16`.
  uint32_t type;
  // The dimensions.
  const uint64_t *dims;
  // How many dimensions there are.
  size_t rank;
  // The values, in C order.
  void *values;
  // The size of that array, which must be what the dimensions say.
  size_t bytes;
  // 0, or for integers that stand for floats, the float that 1 stands for.
  float step;
} ringsum_tensor;

// A number such as a loss, which a round may ask to have averaged in private.
typedef struct ringsum_metric {
  // In UTF-8.
  const char *name;
  // This device's value, which `train` sets.
  float value;
  // The fleet's mean, set along with the tensors'; NaN if the round did not ask for it.
  float mean;
} ringsum_metric;

// Everything about a client. Members that are left zero take their defaults. This struct, the
// credential and the array of tensors are read once; all else that they point to must last until
// `ringsum_stop`, and no two arrays may overlap.
typedef struct ringsum_config {
  // The bytes of a credential file.
  const uint8_t *credential;
  // How many. Any that follow the credential, as in a page of flash, are passed over.
  size_t credential_len;
  // The way to the aggregator. A messenger has none.
  struct ringsum_link link;
  // Fills `out` with true entropy, different after every reset. If it cannot, it must not return.
  void (*entropy)(uint8_t *out, size_t len);
  // The training.
  struct ringsum_trainer trainer;
  // The tensors, in any order.
  const struct ringsum_tensor *tensors;
  // How many.
  size_t tensor_count;
  // The metrics that `train` reports, if any.
  struct ringsum_metric *metrics;
  // How many.
  size_t metric_count;
  // Room for a copy of all the tensors. Without it, rounds that average differences are declined,
  // and so are rounds with noise.
  uint8_t *copy;
  // Its size.
  size_t copy_bytes;
  // Room for the arithmetic. Rounds that need more are declined.
  uint32_t *workspace;
  // See `RINGSUM_WORKSPACE_WORDS`.
  size_t workspace_words;
  // Room for frames.
  uint8_t *buffer;
  // See `RINGSUM_BUFFER_BYTES`.
  size_t buffer_bytes;
  // Room for the client itself, with any alignment.
  uint8_t *memory;
  // See `RINGSUM_MEMORY_BYTES`.
  size_t memory_bytes;
  // The smallest roster that this device's update may be summed in. The default is 3.
  uint32_t min_roster;
  // The fewest surviving neighbours that a round must promise. The default is 2.
  uint16_t min_neighbours;
  // The thousandths of the seats that may collude, which a `resilient` round must withstand.
  uint16_t min_corrupt;
  // Any of the flags.
  uint32_t flags;
} ringsum_config;

// Storage of yours for one model, as the bytes that a round carries. A round with that model then
// comes without it. The bytes are hashed as they are read back, so damage only costs a download.
// Each callback says whether it worked.
//
// Training must never write here, so this cannot be the tensors. Whether a device still holds a
// model would otherwise tell the aggregator something of its training.
typedef struct ringsum_store {
  // Given to each callback.
  void *context;
  // Gives the 32 bytes from the last `commit`, unless that model has been written over.
  bool (*digest)(void *context, uint8_t *out);
  // Reads from that model.
  bool (*read)(void *context, size_t offset, uint8_t *out, size_t len);
  // Takes the next bytes of a new model, which begins at offset 0. They are not verified yet, and
  // may be more than you have room for. After `false` the rest are not offered.
  bool (*write)(void *context, size_t offset, const uint8_t *bytes, size_t len);
  // The `len` bytes that were written are a whole model, with this digest of 32 bytes.
  bool (*commit)(void *context, size_t len, const uint8_t *digest);
} ringsum_store;

// Bytes of a message, in the client's buffer. They last until the next call with that client.
typedef struct ringsum_piece {
  // The bytes.
  const uint8_t *bytes;
  // How many.
  size_t len;
  // Where they belong in their message. At 0 it begins, or begins again.
  size_t offset;
} ringsum_piece;

// A region of NOR flash that erases to ones, with any contents. The client erases all of it, and
// offsets count from its start: add the address of pages that your linker script keeps free. Each
// read and write is of 32 bytes, at a multiple of 32, with a buffer in RAM that is aligned to 4. A
// callback returns once its work is done, and says whether it worked.
typedef struct ringsum_flash {
  // Given to each callback.
  void *context;
  // The bytes that one erase clears: a power of two, from 32 up.
  uint32_t page_size;
  // How many pages there are. The client uses at most 1 KiB of each.
  uint32_t page_count;
  // Reads. An ECC fault must be caught, and is a failure.
  bool (*read)(void *context, uint32_t offset, uint8_t *out, size_t len);
  // Writes to bytes that are erased.
  bool (*write)(void *context, uint32_t offset, const uint8_t *bytes, size_t len);
  // Erases the page that starts at `offset`.
  bool (*erase)(void *context, uint32_t offset);
} ringsum_flash;

// It worked.
#define RINGSUM_OK 0

// A pointer or a callback that is needed is null.
#define RINGSUM_NULL 1

// The memory or the buffer is too small.
#define RINGSUM_TOO_SMALL 2

// A tensor, a metric or a flag is not valid.
#define RINGSUM_INVALID 3

// The bytes are not a credential, or it is damaged.
#define RINGSUM_BAD_CREDENTIAL 4

// The credential pins trustees and the call is for one that does not, or the other way round. Or the
// call is for a messenger and the client has a link, or the other way round.
#define RINGSUM_OTHER_POLICY 5

// The client has been stopped, or the call came from one of its own callbacks.
#define RINGSUM_NOT_NOW 6

// The flash failed, or does not suit. From a messenger: the stored model is damaged.
#define RINGSUM_FLASH 7

// The line or the connection failed.
#define RINGSUM_LINK 8

// The aggregator refused this device, or is not the one in the credential.
#define RINGSUM_REFUSED 9

// The aggregator's reply makes no sense.
#define RINGSUM_BAD_REPLY 10

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Does a bounded piece of work, waits two seconds at most for an answer, and says what is next.
//
// After a failure the event is `RINGSUM_BUSY`, and the round is not lost: call again, and the client
// asks for a sleep and then reconnects. A messenger never waits, and leaves that pause to you.
//
// # Safety
// Each pointer is null or valid.
ringsum_status ringsum_advance(struct ringsum_client *client,
                               struct ringsum_event *event);

// Leaves the round in hand. After an upload to a trustee round, it only stops waiting for the result.
//
// # Safety
// The pointer is null or valid.
ringsum_status ringsum_withdraw(struct ringsum_client *client);

// Waits for the result of a trustee round that this device uploaded to before it was switched off.
// A messenger has `ringsum_await_receipt` for that.
//
// # Safety
// The pointer is null or valid.
ringsum_status ringsum_await_result(struct ringsum_client *client, uint64_t round);

// Writes in words why `ringsum_advance` last failed or gave `RINGSUM_NO_MEAN`. The string is cut to
// fit `len` bytes with its terminator; 128 will do.
//
// # Safety
// Each pointer is null or valid.
ringsum_status ringsum_explain(struct ringsum_client *client, char *out, size_t len);

// Closes the connection, and wipes the client's secrets from RAM. All its memory is then free. A round
// that the flash holds goes on at the next start.
//
// # Safety
// The pointer is null or valid.
ringsum_status ringsum_stop(struct ringsum_client *client);

// Starts a messenger: a client for the rounds of the trustees that its credential pins, whose
// messages you carry. Its records are as long as the frames that its buffer has room for.
//
// Without a `store`, it downloads the model of every round. `wants` is 0, or any of `RINGSUM_WANT_`.
//
// # Safety
// Each pointer is null or valid, and so are those in the structs.
ringsum_status ringsum_start_messenger(const struct ringsum_config *config,
                                       const struct ringsum_store *store,
                                       uint32_t wants,
                                       struct ringsum_client **client);

// The same, with ML-KEM-768 in every upload. It takes as much more as `ringsum_start_trustee_ml_kem`.
//
// # Safety
// Each pointer is null or valid, and so are those in the structs.
ringsum_status ringsum_start_messenger_ml_kem(const struct ringsum_config *config,
                                              const struct ringsum_store *store,
                                              uint32_t wants,
                                              struct ringsum_client **client);

// Gives the bytes of a `RINGSUM_UPLOAD_PIECE` or a `RINGSUM_REQUEST`, once. At any other time it is
// `RINGSUM_NOT_NOW`.
//
// # Safety
// Each pointer is null or valid.
ringsum_status ringsum_output(struct ringsum_client *client, struct ringsum_piece *piece);

// Takes the next bytes of the answer, after `RINGSUM_READ`. It may take fewer than `len`: offer the
// rest at the next `RINGSUM_READ`.
//
// # Safety
// Each pointer is null or valid, and the bytes are not in the client's buffer.
ringsum_status ringsum_feed(struct ringsum_client *client,
                            const uint8_t *bytes,
                            size_t len,
                            size_t *taken);

// Gives up the exchange in hand, because your link has failed. The next begins with the upload again,
// byte for byte, if one awaits its receipt and you have not stored it.
//
// # Safety
// The pointer is null or valid.
ringsum_status ringsum_restart(struct ringsum_client *client);

// Says that you have stored the upload of `round`, in this run or before a power cut. The round's
// secrets are wiped. Send the upload before each request, until `RINGSUM_UPLOADED` or
// `RINGSUM_NO_MEAN`.
//
// # Safety
// The pointer is null or valid.
ringsum_status ringsum_await_receipt(struct ringsum_client *client, uint64_t round);

// Starts a client for `strict` and `resilient` rounds, or resumes the round that `state` holds.
//
// `state` needs two pages and 2 KiB; more spread the wear. `standing` keeps a standing cohort's
// secrets, 32 bytes for each member; if it is null, such rounds are declined.
//
// # Safety
// Each pointer is null or valid, and so are those in the structs.
ringsum_status ringsum_start(const struct ringsum_config *config,
                             const struct ringsum_flash *state,
                             const struct ringsum_flash *standing,
                             struct ringsum_client **client);

// Starts a client for the rounds of the trustees that its credential pins. It needs no flash.
//
// # Safety
// Each pointer is null or valid, and so are those in the struct.
ringsum_status ringsum_start_trustee(const struct ringsum_config *config,
                                     struct ringsum_client **client);

// The same, with ML-KEM-768 in every upload. That takes `RINGSUM_ML_KEM_BYTES` more memory, and
// about 30 KiB more stack.
//
// # Safety
// Each pointer is null or valid, and so are those in the struct.
ringsum_status ringsum_start_trustee_ml_kem(const struct ringsum_config *config,
                                            struct ringsum_client **client);

// Words for a status. They are never null, and last for ever.
const char *ringsum_message(ringsum_status status);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* RINGSUM_H */
