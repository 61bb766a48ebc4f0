// A device that learns with its fleet what each handwritten digit looks like on average, and shows
// its own digits to nobody. Its credential decides the policy.
#include "board.h"

enum { CLASSES = 10, PIXELS = 64, FULL_INK = 16 };

// The model: a picture of each digit, and how many samples of it a device has.
static float pictures[CLASSES][PIXELS];
static int8_t counts[CLASSES];
// How far this device's digits are from the round's pictures.
static ringsum_metric distance = {.name = "distance"};

static const ringsum_tensor tensors[] = {
    {"pictures", RINGSUM_F32, (const uint64_t[]){CLASSES, PIXELS}, 2, pictures, sizeof pictures, 0},
    {"counts", RINGSUM_I8, (const uint64_t[]){CLASSES}, 1, counts, sizeof counts, 0},
};

// Moves each picture an eighth of the way towards each sample of its digit.
static uint32_t train(void *context, uint32_t *weight) {
  (void)context, (void)weight;
  // "DIG1" and a count, then for each sample its digit and its pixels.
  const uint8_t *sample = _samples_start + 6;
  const int samples = _samples_start[4] | _samples_start[5] << 8;
  float squares = 0;
  for (int digit = 0; digit < CLASSES; digit++) counts[digit] = 0;
  for (int i = 0; i < samples; i++, sample += 1 + PIXELS) {
    const int digit = sample[0];
    if (digit >= CLASSES) return RINGSUM_TRAINING_FAILED;
    if (counts[digit] < INT8_MAX) counts[digit]++;
    for (int pixel = 0; pixel < PIXELS; pixel++) {
      const float gap = (float)sample[1 + pixel] / FULL_INK - pictures[digit][pixel];
      pictures[digit][pixel] += gap / 8;
      squares += gap * gap;
    }
  }
  distance.value = squares / (float)samples;
  return RINGSUM_TRAINING_DONE;
}

static void say(const char *before, uint64_t number, const char *after) {
  board_print(before);
  board_print_number((uint32_t)number);
  board_print(after);
}

static uint32_t ink(void) {
  float total = 0;
  for (int i = 0; i < CLASSES * PIXELS; i++) total += pictures[i / PIXELS][i % PIXELS];
  return total > 0 ? (uint32_t)(total + 0.5f) : 0;
}

static void explain(ringsum_client *client) {
  char why[128];
  ringsum_explain(client, why, sizeof why);
  board_print(why);
  board_print("\n");
}

int main(void) {
  static uint32_t workspace[RINGSUM_WORKSPACE_WORDS(2048, 2)];
  static uint8_t buffer[RINGSUM_BUFFER_BYTES(1024)];
  static uint8_t memory[RINGSUM_MEMORY_BYTES(2, 1)];
  static uint8_t copy[sizeof pictures + sizeof counts];
  const ringsum_config config = {
      .credential = _credential_start, .credential_len = BOARD_CREDENTIAL_BYTES,
      .link = board_link,              .entropy = board_entropy,
      .trainer = {.train = train},
      .tensors = tensors,              .tensor_count = 2,
      .metrics = &distance,            .metric_count = 1,
      .copy = copy,                    .copy_bytes = sizeof copy,
      .workspace = workspace,          .workspace_words = sizeof workspace / sizeof *workspace,
      .buffer = buffer,                .buffer_bytes = sizeof buffer,
      .memory = memory,                .memory_bytes = sizeof memory,
  };

  ringsum_client *client;
  ringsum_status status = ringsum_start_trustee(&config, &client);
  if (status == RINGSUM_OTHER_POLICY) status = ringsum_start(&config, &board_flash, NULL, &client);
  board_print(status == RINGSUM_OK ? "powered up" : ringsum_message(status));
  board_print("\n");
  if (status != RINGSUM_OK) return 1;

  // Each pass is short, so this is the place to feed a watchdog.
  for (;;) {
    ringsum_event event;
    if (ringsum_advance(client, &event) != RINGSUM_OK) explain(client);
    switch (event.kind) {
      case RINGSUM_SLEEP:
        board_sleep(event.ms);
        break;
      case RINGSUM_UPLOADED:
        say("uploaded in round ", event.round, "\n");
        break;
      case RINGSUM_MEAN:
        say("round ", event.round, ": ");
        say("the fleet's pictures have ", ink(), " pixels of ink\n");
        break;
      case RINGSUM_NO_MEAN:
        say("round ", event.round, ": ");
        explain(client);
        break;
    }
  }
}
