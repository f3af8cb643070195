import type {Redis} from 'ioredis';
import {APPEND, AppendReply} from './append';
import {
  GroupRow,
  GROUPS,
  KEEP_LETTER,
  LIST_LETTERS,
  REMOVE_LETTER,
} from './inspection';
import {ORDER, OrderReply} from './order';
import {
  ACKNOWLEDGE,
  CLAIM,
  ClaimReply,
  FORGET_IDLE,
  HAND_BACK,
} from './pending';
import {REVIEW, ReviewReply} from './review';

export type Argument = string | number | Buffer;
type Script<Reply> = (key: string, args: Argument[]) => Promise<Reply>;

/** A client with our scripts. ioredis adds `Buffer` for replies in bytes. */
export interface Client extends Redis {
  loopwireAppend: Script<AppendReply>;
  loopwireReviewBuffer: Script<ReviewReply>;
  loopwireClaimBuffer: Script<ClaimReply>;
  loopwireAcknowledge: Script<null>;
  loopwireHandBack: Script<null>;
  loopwireForgetIdle: Script<null>;
  loopwireOrderBuffer: Script<OrderReply>;
  loopwireGroups: Script<GroupRow[]>;
  loopwireKeepLetter: Script<number>;
  loopwireListLettersBuffer: Script<Array<[id: Buffer, bytes: Buffer]>>;
  loopwireRemoveLetter: Script<'unknown' | 'no group' | 'removed'>;
}

const SCRIPTS = {
  loopwireAppend: APPEND,
  loopwireReview: REVIEW,
  loopwireClaim: CLAIM,
  loopwireAcknowledge: ACKNOWLEDGE,
  loopwireHandBack: HAND_BACK,
  loopwireForgetIdle: FORGET_IDLE,
  loopwireOrder: ORDER,
  loopwireGroups: GROUPS,
  loopwireKeepLetter: KEEP_LETTER,
  loopwireListLetters: LIST_LETTERS,
  loopwireRemoveLetter: REMOVE_LETTER,
};

export function withScripts(client: Redis): Client {
  for (const [name, lua] of Object.entries(SCRIPTS)) {
    client.defineCommand(name, {lua, numberOfKeys: 1});
  }
  return client as Client;
}
