// What the example needs of a board.
#ifndef BOARD_H
#define BOARD_H

#include "ringsum.h"

// The serial line to `ringsum bridge`, and the region of flash for the client's state.
extern const ringsum_link board_link;
extern const ringsum_flash board_flash;

// The regions that the board was provisioned with.
#define BOARD_CREDENTIAL_BYTES 4096
extern const uint8_t _credential_start[], _samples_start[];

void board_entropy(uint8_t *out, size_t len);
void board_sleep(uint32_t ms);
void board_print(const char *text);
void board_print_number(uint32_t number);

#endif
